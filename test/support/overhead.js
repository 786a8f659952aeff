// Makes, grows and fills real filesystems with the stock commands, to hold the layouts' arithmetic against them.
import { execa } from 'execa';
import { chmod, mkdir, mkdtemp, readdir, rm, rmdir, stat, statfs, truncate, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { MiB } from '../../dist/common/bytes.js';
import { btrfsLayout } from '../../dist/storage/filesystems/btrfs-layout.js';
import { ext4Layout } from '../../dist/storage/filesystems/ext4-layout.js';
import { xfsLayout } from '../../dist/storage/filesystems/xfs-layout.js';

export const layouts = { ext4: ext4Layout, xfs: xfsLayout, btrfs: btrfsLayout };

const run = execa({ env: { LC_ALL: 'C' }, stdin: 'ignore' });
const runAsNobody = run({ uid: 65534, gid: 65534 });

/** The smallest whole MiB that the layout says holds `requestBytes`, fresh or grown from `formattedBytes`. */
export function deviceBytesFor(layout, requestBytes, formattedBytes) {
  let low = (formattedBytes ?? layout.minimumBytes) / MiB;
  let high = low + (2n * requestBytes) / MiB;
  while (low < high) {
    const middle = (low + high) / 2n;
    if (layout.usableBytes(middle * MiB, formattedBytes ?? middle * MiB) >= requestBytes) high = middle;
    else low = middle + 1n;
  }
  return low * MiB;
}

/** Repeatable sizes, spread evenly over the orders of magnitude from `lowest` to `highest`. */
export function seededSizes(seed, count, lowest, highest) {
  let state = seed;
  return Array.from({ length: count }, () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return BigInt(Math.round(Number(lowest) * (Number(highest) / Number(lowest)) ** (state / 2 ** 32)));
  });
}

class ScratchVolume {
  #loopDevice;
  #mounted = false;

  constructor(type, directory) {
    this.type = type;
    this.image = join(directory, 'image');
    this.mountPoint = join(directory, 'mount');
  }

  async create(deviceBytes, { thick = false } = {}) {
    await writeFile(this.image, '');
    if (thick) await run`fallocate --length ${String(deviceBytes)} ${this.image}`;
    else await truncate(this.image, Number(deviceBytes));
  }

  async format(userOptions = []) {
    const { all: version } = await run({ all: true })`mkfs.${this.type} -V`;
    const { size } = await stat(this.image, { bigint: true });
    await run`mkfs.${this.type} ${layouts[this.type].mkfsArguments(size, userOptions, version)} ${this.image}`;
  }

  async mount() {
    this.#loopDevice = (await run`losetup --find --show --sector-size 4096 --direct-io=on ${this.image}`).stdout;
    await run`mount -t ${this.type} -o ${layouts[this.type].mountOptions.join(',')} ${this.#loopDevice} ${this.mountPoint}`;
    this.#mounted = true;
    await chmod(this.mountPoint, 0o777);
  }

  async unmount() {
    if (this.#mounted) await run`umount ${this.mountPoint}`;
    this.#mounted = false;
    if (this.#loopDevice) await run`losetup --detach ${this.#loopDevice}`;
    this.#loopDevice = undefined;
  }

  /** Leaves it freshly mounted, because the kernel sizes its reserves at mount time. */
  async growAndMount(deviceBytes) {
    await truncate(this.image, Number(deviceBytes));
    if (this.type === 'ext4') {
      await run`e2fsck -fp ${this.image}`;
      await run`resize2fs ${this.image}`;
    } else {
      await this.mount();
      if (this.type === 'xfs') await run`xfs_growfs ${this.mountPoint}`;
      else await run`btrfs filesystem resize max ${this.mountPoint}`;
      await this.unmount();
    }
    await this.mount();
  }

  async allocatedBytes() {
    return (await stat(this.image, { bigint: true })).blocks * 512n;
  }

  async available() {
    const { bavail, bsize, ffree } = await statfs(this.mountPoint, { bigint: true });
    return { bytes: bavail * bsize, inodes: ffree };
  }

  async superblock() {
    const commands = {
      ext4: ['dumpe2fs', '-h'],
      xfs: ['xfs_db', '-r', '-c', 'sb 0', '-c', 'print'],
      btrfs: ['btrfs', 'inspect-internal', 'dump-super'],
    };
    return (await run`${commands[this.type]} ${this.image}`).stdout;
  }

  /** Allocates as a non-root user, in files small enough for every filesystem. */
  async allocate(bytes) {
    const fileBytes = 2n ** 43n;
    for (let done = 0n; done < bytes; done += fileBytes) {
      const length = bytes - done < fileBytes ? bytes - done : fileBytes;
      await runAsNobody`fallocate --length ${String(length)} ${join(this.mountPoint, `from-${done}`)}`;
    }
  }

  /** Writes files of `fileBytes` as a non-root user until the space runs out, and returns the bytes stored. */
  async fill(fileBytes) {
    const { stderr } = await runAsNobody({
      reject: false,
    })`split --suffix-length=32 --bytes=${String(fileBytes)} /dev/zero ${join(this.mountPoint, 'file-')}`;
    if (!stderr.includes('No space left on device')) throw new Error(`the writer stopped early: ${stderr}`);
    await run`sync --file-system ${this.mountPoint}`;
    let stored = 0n;
    for (const name of await readdir(this.mountPoint)) {
      if (name.startsWith('file-')) stored += (await stat(join(this.mountPoint, name), { bigint: true })).size;
    }
    return stored;
  }
}

/** Runs `use` with a volume in a directory of its own, and removes both afterwards. */
export async function withVolume(type, use) {
  const directory = await mkdtemp(join(tmpdir(), 'cairn-overhead-'));
  const volume = new ScratchVolume(type, directory);
  await chmod(directory, 0o755);
  await mkdir(volume.mountPoint);
  try {
    return await use(volume);
  } finally {
    await volume.unmount();
    await rm(volume.image, { force: true });
    await rmdir(volume.mountPoint);
    await rmdir(directory);
  }
}

/** Runs `use` with a mounted, sparse volume that was made at `formattedBytes` and grown to `deviceBytes`. */
export function withMountedVolume(type, deviceBytes, formattedBytes, use) {
  return withVolume(type, async (volume) => {
    await volume.create(formattedBytes);
    await volume.format();
    await (deviceBytes > formattedBytes ? volume.growAndMount(deviceBytes) : volume.mount());
    return use(volume);
  });
}
