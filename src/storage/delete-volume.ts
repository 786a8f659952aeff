import { Failure, quote } from '../common/errors.js';
import { keyOf } from '../common/ids.js';
import { isClaimed } from '../linux/block-device.js';
import { detachReadOnlyView, presenceOf } from './presence.js';
import { lock, type Storage } from './storage.js';

const DETACH_PATIENCE_MS = 2000;

export async function deleteVolume(storage: Storage, id: string): Promise<void> {
  using held = await lock(storage, id, 'deletion');
  const found = await storage.catalog.find('volume', id);
  if (!found) return;
  const { item: volume, shelf } = found;
  const inUse = (how: string): Failure => new Failure('wrong-state', `volume ${quote(volume.name)} is in use: ${how}`);

  const { device, mounts } = await presenceOf(shelf.pool, keyOf(id));
  if (mounts[0]) throw inUse(`unpublish and unstage it first (it is mounted at ${quote(mounts[0].path)})`);
  if (device) {
    if (await isClaimed(device)) throw inUse(`${device.path} is still mounted in another mount namespace`);
    await detachReadOnlyView(device);
    if (!(await shelf.pool.detach(keyOf(id), DETACH_PATIENCE_MS))) throw inUse(`a process has ${device.path} open`);
  }
  await shelf.remove(volume);
}
