import { Failure, hasCode, messageOf, quote } from '../common/errors.js';
import type { FilesystemType } from '../common/shape.js';
import { openMount } from '../linux/mount.js';
import type { Shelved } from './catalog.js';
import { filesystems } from './filesystems/filesystems.js';
import { planGrowth } from './plan-volume.js';
import { resizeReadOnlyView } from './presence.js';
import type { Volume } from './records.js';
import type { SizeRange } from './sizing.js';
import { lock, type Storage } from './storage.js';
import { presenceAt } from './usage.js';
import { accessMismatch, type Access } from './volume-class.js';

/** Grows the device and then the filesystem. The record follows each step, so a repeat finishes what is left. */
export async function expandVolume(
  storage: Storage,
  id: string,
  path: string,
  size: SizeRange,
  access: Access | undefined,
): Promise<bigint> {
  using held = await lock(storage, id, 'expansion');
  const found = await storage.catalog.get('volume', id);
  const { item: before, shelf } = found;
  const { device, mounts } = await presenceAt(found, path);
  const mismatch = access && accessMismatch(before, access);
  if (mismatch) throw new Failure('invalid', `volume ${quote(before.name)} can't be expanded so: ${mismatch}`);

  const volume = { ...before, shape: planGrowth(shelf.pool, before.sizing, size, before.shape) };
  const changed = volume.shape.bytes > before.shape.bytes || volume.shape.requestedBytes > before.shape.requestedBytes;
  if (changed) await shelf.grow(volume);
  await resizeReadOnlyView(device);

  await finishGrowth({ item: volume, shelf }, async (type, bytes) => {
    const later = (cause: string): Failure =>
      new Failure('wrong-state', `the device has grown, but ${cause}: ${type} will grow when its pod next starts`);
    await using root = await openMount(mounts.filter((mount) => mount.options.includes('rw')));
    if (!root) throw later('the volume is mounted read-only');
    await filesystems[type].grow(root, bytes).catch((error: unknown) => {
      if (!hasCode(error, 'EPERM')) throw error;
      throw later(`the kernel won't grow it while mounted, which takes CAP_SYS_RESOURCE (${messageOf(error)})`);
    });
  });
  return volume.shape.bytes;
}

/** Calls `grow` if the filesystem is behind its device, and records that it has caught up. */
export async function finishGrowth(
  { item: volume, shelf }: Shelved<Volume>,
  grow: (type: FilesystemType, bytes: bigint) => Promise<void>,
): Promise<void> {
  const { filesystem, bytes } = volume.shape;
  if (!filesystem || filesystem.grownBytes >= bytes) return;
  await grow(filesystem.type, bytes);
  // Growing by nothing has the pool mend the holes that ext4 punches when it zeroes new inode tables.
  await shelf.grow({ ...volume, shape: { ...volume.shape, filesystem: { ...filesystem, grownBytes: bytes } } });
}
