import { stat, type FileHandle } from 'node:fs/promises';
import { Failure, hasCode } from '../../common/errors.js';
import type { FilesystemShape, FilesystemType } from '../../common/shape.js';
import { blockDeviceAt, type BlockDevice } from '../../linux/block-device.js';
import { openDirect } from '../../linux/copy.js';
import { loopDevices } from '../../linux/loop-devices.js';
import { withPrivateMount } from '../../linux/mount.js';
import { filesystems } from './filesystems.js';
import { hasSignature } from './format.js';

/** Mounts the filesystem in a file or device, where nobody else sees it, while `work` runs. */
export function withMounted<Result>(
  path: string,
  type: FilesystemType,
  work: (root: FileHandle) => Promise<Result>,
): Promise<Result> {
  return withDevice(path, (device) => withPrivateMount(device.path, type, filesystems[type].layout.mountOptions, work));
}

/** Grows a filesystem that is not in use. The kernel's way comes first, as its journal makes that safe in a crash. */
export async function growUnused(path: string, type: FilesystemType, bytes: bigint): Promise<void> {
  const filesystem = filesystems[type];
  try {
    await withMounted(path, type, (root) => filesystem.grow(root, bytes));
  } catch (error) {
    if (!hasCode(error, 'EPERM') || !filesystem.growUnmounted) throw error;
    await withDevice(path, filesystem.growUnmounted.bind(filesystem));
  }
}

/** Whether a copy could get its own identity only after a mount has replayed the log. */
export async function needsReplay(file: FileHandle, type: FilesystemType): Promise<boolean> {
  return (await filesystems[type].identity?.hasUnreplayedLog(file)) ?? false;
}

export function replayLog(path: string, type: FilesystemType): Promise<void> {
  return withMounted(path, type, () => Promise.resolve());
}

/** Turns a byte-for-byte copy into a filesystem of its own that fills a device of `bytes`. */
export async function adoptCopy(path: string, { type, grownBytes }: FilesystemShape, bytes: bigint): Promise<void> {
  let replay: boolean;
  {
    await using file = await openDirect(path);
    if (!(await hasSignature(file, type))) throw new Failure('data-loss', `the source holds no ${type} filesystem`);
    replay = await needsReplay(file, type);
  }
  if (replay) await replayLog(path, type);
  await filesystems[type].identity?.renew(path);
  if (grownBytes < bytes) await growUnused(path, type, bytes);
}

async function withDevice<Result>(path: string, work: (device: BlockDevice) => Promise<Result>): Promise<Result> {
  return (await stat(path)).isFile() ? loopDevices.borrow(path, work) : work(await blockDeviceAt(path));
}
