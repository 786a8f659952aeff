import { Failure, quote } from '../common/errors.js';

/** Flags of one mount, as opposed to options of the filesystem, with the bit that mount(2) has for each. */
export const MOUNT_BITS = {
  ro: 1,
  nosuid: 2,
  nodev: 4,
  noexec: 8,
  nosymfollow: 256,
  noatime: 1024,
  nodiratime: 2048,
  relatime: 1 << 21,
  strictatime: 1 << 24,
} as const;

export type MountFlag = keyof typeof MOUNT_BITS;

export interface MountOptions {
  readonly flags: ReadonlySet<MountFlag>;
  /** For the filesystem to read. */
  readonly data: readonly string[];
}

const ATIME_MODES: readonly MountFlag[] = ['noatime', 'relatime', 'strictatime'];
const OPPOSITES = new Map<string, MountFlag>([
  ['rw', 'ro'],
  ['suid', 'nosuid'],
  ['dev', 'nodev'],
  ['exec', 'noexec'],
  ['symfollow', 'nosymfollow'],
  ['atime', 'noatime'],
  ['diratime', 'nodiratime'],
  ['norelatime', 'relatime'],
  ['nostrictatime', 'strictatime'],
]);
// These speak to mount(8) or to fstab's readers, and the kernel would refuse them.
const IGNORED = /^(defaults|(no)?auto|nofail|_netdev|nouser|silent|loud|(no)?iversion|comment=.*|x-.*)$/;
// These would mount something else, or show the filesystem without its log.
const REFUSED = /^(r?bind|move|remount|loop|r?(shared|slave|private|unbindable)|no(load|recovery|logreplay))(=|$)/;
const OPTION = /(?:[^,"]|"[^"]*")+/g;
const LONGEST = 3072;

/** Reads options as mount(8) takes them. Commas inside quotes, as in an SELinux context, don't separate. */
export function parseMountFlags(entries: readonly string[]): MountOptions {
  if (entries.join().length > LONGEST) throw new Failure('invalid', `mount options are longer than ${LONGEST} bytes`);
  const flags = new Set<MountFlag>();
  const data: string[] = [];
  for (const option of entries.flatMap(splitOptions)) {
    const opposite = OPPOSITES.get(option);
    if (REFUSED.test(option)) throw new Failure('invalid', `mount option ${quote(nameOf(option))} is not allowed`);
    if (opposite) flags.delete(opposite);
    else if (isFlag(option)) {
      if (ATIME_MODES.includes(option)) for (const mode of ATIME_MODES) flags.delete(mode);
      flags.add(option);
    } else if (!IGNORED.test(option)) data.push(option);
  }
  return { flags, data };
}

/** An option without its value, which may be a secret. */
export function nameOf(option: string): string {
  return option.replace(/=.*/s, '');
}

function splitOptions(entry: string): string[] {
  if (entry.includes('\0') || entry.split('"').length % 2 === 0) {
    throw new Failure('invalid', 'a mount option has an unclosed quote or a NUL character');
  }
  return (entry.match(OPTION) ?? []).map((option) => option.trim()).filter(Boolean);
}

function isFlag(option: string): option is MountFlag {
  return Object.hasOwn(MOUNT_BITS, option);
}
