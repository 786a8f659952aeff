import { readdirSync, readFileSync } from 'node:fs';
import { open, stat } from 'node:fs/promises';
import { attempt, SCRATCH, sh } from './shell.js';

// These read the kernel without the driver's code, so that a fault in it can't hide itself.

export function mountsUnder(directory) {
  const unescape = (path) => path.replace(/\\(\d{3})/g, (_, octal) => String.fromCharCode(parseInt(octal, 8)));
  const lines = readFileSync('/proc/self/mountinfo', 'utf8').trim().split('\n');
  return lines.map((line) => unescape(line.split(' ')[4])).filter((path) => `${path}/`.startsWith(`${directory}/`));
}

export function readSysfs(device, attribute) {
  try {
    return readFileSync(`/sys/block/${device.replace('/dev/', '')}/${attribute}`, 'utf8').trim();
  } catch {
    return undefined;
  }
}

/** Loop devices on files under a path, and those stacked on them, topmost first. */
export function loopsUnder(prefix) {
  const all = readdirSync('/sys/block').map((name) => ({
    device: `/dev/${name}`,
    file: readSysfs(name, 'loop/backing_file'),
  }));
  const direct = all.filter(({ file }) => file?.startsWith(prefix)).map(({ device }) => device);
  return [...all.filter(({ file }) => direct.includes(file)).map(({ device }) => device), ...direct];
}

/**
 * For work on a whole filesystem, which would hit the machine's own disk if the test's were not mounted. `work` gets a
 * path that stays on the filesystem that was checked.
 */
export async function onTestMount(path, work) {
  const root = await open(path, 'r');
  try {
    if ((await root.stat()).dev === (await stat(SCRATCH)).dev) throw new Error(`nothing is mounted at ${path}`);
    return await work(`/proc/${process.pid}/fd/${root.fd}/.`);
  } finally {
    await root.close();
  }
}

export const freeze = (path) => onTestMount(path, (root) => sh('fsfreeze', '--freeze', root));
export const thaw = (path) => onTestMount(path, (root) => sh('fsfreeze', '--unfreeze', root));

/** Stops a filesystem and drops whatever it has not flushed, as a power cut does. */
export const shutDown = (path) => onTestMount(path, (root) => sh('xfs_io', '-x', '-c', 'shutdown', root));

/** A filesystem that is frozen can't be frozen again. */
export async function isFrozen(path) {
  if ((await onTestMount(path, (root) => attempt('fsfreeze', '--freeze', root))).exitCode !== 0) return true;
  await thaw(path);
  return false;
}

export async function unmountAll(directory) {
  for (const path of mountsUnder(directory).reverse()) {
    await attempt('fsfreeze', '--unfreeze', path);
    if ((await attempt('umount', path)).exitCode !== 0) await attempt('umount', '--lazy', path);
  }
}

export async function detachAll(prefix) {
  for (const device of loopsUnder(prefix)) await attempt('losetup', '--detach', device);
}

export function canGrowExt4Online() {
  const capabilities = BigInt(`0x${/CapEff:\s*(\w+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1]}`);
  return Boolean((capabilities >> 24n) & 1n);
}
