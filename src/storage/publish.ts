import { stat } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { Failure, quote } from '../common/errors.js';
import { keyOf } from '../common/ids.js';
import { Undo } from '../common/undo.js';
import { mountAt, mountsOf, readMountTable, tablePath, type Mount } from '../linux/mount-table.js';
import { bindMount } from '../linux/mount.js';
import { notFound } from './catalog.js';
import { makeMountPoint, occupied, removeMountPoint, stagedPath, unmountOrExplain } from './mount-point.js';
import { attachReadOnlyView, detachReadOnlyView, presenceOf, type Presence } from './presence.js';
import { detachIfUnused, type Use } from './stage.js';
import { lock, type Storage } from './storage.js';
import { accessMismatch } from './volume-class.js';

export interface Publication extends Use {
  readonly stagingPath: string;
  readonly targetPath: string;
  /** Refuse while the volume is published anywhere else. */
  readonly exclusive: boolean;
}

export async function publishVolume(storage: Storage, id: string, publication: Publication): Promise<void> {
  using held = await lock(storage, id, 'publishing');
  const { item: volume, shelf } = await storage.catalog.get('volume', id);
  const name = `volume ${quote(volume.name)}`;
  const isBlock = !volume.shape.filesystem;
  const source = stagedPath(volume, await tablePath(publication.stagingPath));
  const target = await tablePath(publication.targetPath);
  if (source === target) throw new Failure('invalid', 'the target path must differ from the staging path');
  const presence = await presenceOf(shelf.pool, keyOf(id));
  const { device } = presence;
  const staged = presence.ownAt(source);
  const published = presence.ownAt(target);
  const readOnly = publication.options.flags.has('ro') || (!isBlock && Boolean(staged?.options.includes('ro')));

  const mismatch = accessMismatch(volume, publication.access);
  if (mismatch) throw new Failure(published ? 'conflict' : 'wrong-state', `${name} can't be published so: ${mismatch}`);
  if (published) {
    if (published.options.includes('ro') === readOnly) return;
    throw new Failure('conflict', `${name} is published there already, ${readOnly ? 'writable' : 'read-only'}`);
  }
  if (!device || !staged)
    throw new Failure('wrong-state', `${name} is not staged at ${quote(publication.stagingPath)}`);
  if (presence.topAt(target)) throw occupied(target);
  const other = publication.exclusive ? await otherPublication(presence, source) : undefined;
  if (other) throw new Failure('wrong-state', `${name} is for one pod only, and is published at ${quote(other.path)}`);

  await using undo = new Undo();
  await makeMountPoint(target, isBlock ? 'file' : 'directory', undo);
  if (isBlock && readOnly) {
    if (!presence.readOnlyView) undo.add(() => detachReadOnlyView(device));
    const view = await attachReadOnlyView(device, volume.shape.sectorBytes);
    await bindMount(view.path, target, new Set(['ro']));
  } else {
    await bindMount(source, target, isBlock ? new Set() : publication.options.flags);
  }
  undo.keep();
}

export async function unpublishVolume(storage: Storage, id: string, targetPath: string): Promise<void> {
  using held = await lock(storage, id, 'unpublishing');
  const target = await tablePath(targetPath);
  const found = await storage.catalog.find('volume', id);
  if (!found) {
    if (mountAt(readMountTable(), target)) throw notFound('volume', id);
    await removeMountPoint(target);
    return;
  }

  let presence = await presenceOf(found.shelf.pool, keyOf(id));
  while (presence.topAt(target)) {
    if (!presence.ownAt(target)) throw occupied(target);
    await unmountOrExplain(target);
    presence = await presenceOf(found.shelf.pool, keyOf(id));
  }
  await removeMountPoint(target);
  const { device, readOnlyView, mounts } = presence;
  if (device && readOnlyView && (await mountsOf(mounts, readOnlyView)).length === 0) await detachReadOnlyView(device);
  await detachIfUnused(found, presence);
}

/** Mount propagation can show the staging mount under a second path, which is no publication. */
async function otherPublication({ mounts }: Presence, stagedAt: string): Promise<Mount | undefined> {
  const parent = await stat(dirname(stagedAt));
  for (const mount of mounts) {
    const { dev, ino } = await stat(dirname(mount.path));
    if (basename(mount.path) !== basename(stagedAt) || dev !== parent.dev || ino !== parent.ino) return mount;
  }
  return undefined;
}
