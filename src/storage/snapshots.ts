import { Failure, quote } from '../common/errors.js';
import { keyOf, parseId, snapshotId } from '../common/ids.js';
import type { Owner } from '../common/shape.js';
import { localOrigin } from './local-origin.js';
import type { Snapshot } from './records.js';
import { lock, type Storage } from './storage.js';

export interface SnapshotRequest {
  readonly name: string;
  readonly sourceId: string;
  /** Whether the caller's topology requirements allow this node. */
  readonly allowedHere: boolean;
  readonly owner?: Owner;
}

export async function createSnapshot(storage: Storage, request: SnapshotRequest): Promise<Snapshot> {
  const { name, sourceId, owner } = request;
  const id = snapshotId(storage.node, name, parseId(sourceId) ? sourceId : '0'.repeat(24));
  using held = await lock(storage, id, 'a cut');
  const existing = (await storage.catalog.withKey('snapshot', keyOf(id)))?.item;
  if (existing?.sourceId === sourceId && existing.name === name) return existing;
  if (existing) throw new Failure('conflict', `snapshot ${quote(name)} exists, but is of volume ${existing.sourceId}`);

  using heldSource = await lock(storage, sourceId, 'a cut');
  const { item: volume, shelf } = await storage.catalog.get('volume', sourceId);
  if (!request.allowedHere) {
    throw new Failure('wrong-node', `the topology requirements leave out ${storage.node}, where the snapshot would be`);
  }
  await using origin = await localOrigin(shelf.pool, volume);
  const createdAt = new Date().toISOString();
  const snapshot: Snapshot = {
    version: 1,
    kind: 'snapshot',
    id,
    name,
    createdAt,
    owner,
    shape: volume.shape,
    sourceId,
  };
  await shelf.create(snapshot, origin);
  return snapshot;
}

export async function deleteSnapshot(storage: Storage, id: string): Promise<void> {
  using held = await lock(storage, id, 'deletion');
  const found = await storage.catalog.find('snapshot', id);
  await found?.shelf.remove(found.item);
}
