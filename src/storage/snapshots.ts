import { Failure, quote } from '../common/errors.js';
import { keyOf, parseId, snapshotId } from '../common/ids.js';
import type { Owner, SnapshotFacts } from '../common/shape.js';
import type { Secrets } from '../offsite/store.js';
import { notFound, type Shelved } from './catalog.js';
import { localOrigin } from './local-origin.js';
import { isPending, type Snapshot, type Volume } from './records.js';
import { lock, type Storage } from './storage.js';
import { findStored } from './uploads/stored-snapshots.js';

/** A VolumeSnapshotClass's parameters. */
export interface SnapshotClass {
  readonly store?: string;
  readonly keepLocal: boolean;
}

export interface SnapshotRequest {
  readonly name: string;
  readonly sourceId: string;
  readonly class: SnapshotClass;
  readonly secrets: Secrets;
  readonly owner?: Owner;
}

/** A snapshot of this node, or one that is known from a store alone. */
export interface SnapshotStatus extends SnapshotFacts {
  readonly isReady: boolean;
  readonly groupId?: string | undefined;
}

export interface Caller {
  /** Whether its topology requirements allow this node. */
  readonly allowedHere: boolean;
  /** Fires when it stops waiting. */
  readonly signal: AbortSignal;
}

/** Returns once the snapshot is cut. A repeat never cuts again: it reports on the upload, and keeps that going. */
export async function createSnapshot(
  storage: Storage,
  request: SnapshotRequest,
  caller: Caller,
): Promise<SnapshotStatus> {
  const id = idFor(storage, request);
  {
    // A poll must not wait for a restore that reads the cut.
    using shared = await lock(storage, id, 'a look-up', 'shared');
    const existing = await storage.catalog.withKey('snapshot', keyOf(id));
    if (existing && isListed(existing.item)) return repeated(storage, existing, request, caller);
  }

  using held = await lock(storage, id, 'a cut');
  const earlier = await storage.catalog.withKey('snapshot', keyOf(id));
  if (earlier && isListed(earlier.item)) return repeated(storage, earlier, request, caller);
  if (earlier) await erase(storage, earlier, request.secrets);

  using heldSource = await lock(storage, request.sourceId, 'a cut');
  const source = await storage.catalog.find('volume', request.sourceId);
  if (!source) {
    // The pool may be lost, and the snapshot safe in the store.
    const stored = await findSnapshot(storage, id, request.secrets);
    if (stored) return stored;
    throw notFound('volume', request.sourceId);
  }
  if (!caller.allowedHere && request.class.store === undefined) {
    throw new Failure('wrong-node', `the topology requirements leave out ${storage.node}, where the snapshot would be`);
  }
  const { shelf } = source;
  await using origin = await localOrigin(shelf.pool, source.item);
  const item = newSnapshot(storage, request, source.item);
  await shelf.create(item, origin);
  storage.uploads.pursue({ item, shelf }, request.secrets, !caller.signal.aborted);
  return statusOf(item);
}

export async function deleteSnapshot(storage: Storage, id: string, secrets: Secrets): Promise<void> {
  using held = await lock(storage, id, 'deletion');
  const found = await storage.catalog.find('snapshot', id);
  if (found?.item.group)
    throw new Failure('invalid', `it is part of group snapshot ${found.item.group.id}: delete that`);
  await (found ? erase(storage, found, secrets) : storage.uploads.eraseWherever(id, secrets));
}

export async function findSnapshot(
  storage: Storage,
  id: string,
  secrets: Secrets,
): Promise<SnapshotStatus | undefined> {
  const found = await storage.catalog.find('snapshot', id);
  if (found) return isListed(found.item) ? statusOf(found.item) : undefined;
  const stored = await findStored(storage.uploads.destinations, id, secrets);
  return stored && { ...stored.manifest.snapshot, isReady: true };
}

export function isListed(snapshot: Snapshot): boolean {
  return snapshot.upload?.state !== 'deleting' && snapshot.group?.isSealed !== false;
}

export function statusOf(snapshot: Snapshot): SnapshotStatus {
  return { ...snapshot, groupId: snapshot.group?.id, isReady: !isPending(snapshot) };
}

export function newSnapshot(storage: Storage, request: SnapshotRequest, source: Volume): Snapshot {
  const { name, sourceId, owner, secrets } = request;
  const { store, keepLocal } = request.class;
  const upload =
    store === undefined
      ? undefined
      : ({
          store,
          keepLocal,
          state: 'uploading',
          reachedStore: false,
          usesSecrets: storage.uploads.destination(store).takes(secrets),
        } as const);
  const createdAt = new Date().toISOString();
  return {
    version: 1,
    kind: 'snapshot',
    id: idFor(storage, request),
    name,
    createdAt,
    owner,
    shape: source.shape,
    sourceId,
    upload,
  };
}

function idFor(storage: Storage, { name, sourceId, class: { store } }: SnapshotRequest): string {
  if (store !== undefined) storage.uploads.destination(store);
  return snapshotId(storage.node, name, parseId(sourceId)?.volumeKey ?? `vol-${'0'.repeat(24)}`, store !== undefined);
}

export function repeated(
  storage: Storage,
  found: Shelved<Snapshot>,
  request: SnapshotRequest,
  caller: Caller,
): SnapshotStatus {
  const { name, sourceId, upload } = found.item;
  if (sourceId !== request.sourceId || name !== request.name) {
    throw new Failure('conflict', `snapshot ${quote(request.name)} exists, but is of volume ${sourceId}`);
  }
  if (upload?.store !== request.class.store || (upload && upload.keepLocal !== request.class.keepLocal)) {
    throw new Failure('conflict', `snapshot ${quote(name)} exists, but with another store or keepLocal`);
  }
  storage.uploads.pursue(found, request.secrets, !caller.signal.aborted);
  // After an error the caller deletes only what it has an id for, so it gets the id first.
  if (upload?.failure?.isAnnounced)
    throw new Failure(upload.failure.kind, `the snapshot is cut, but its upload failed: ${upload.failure.message}`);
  return statusOf(found.item);
}

/** The record goes last, so that a retry knows where to look. */
export async function erase(storage: Storage, { item, shelf }: Shelved<Snapshot>, secrets: Secrets): Promise<void> {
  await storage.uploads.cancel(item.id);
  const { item: snapshot } = await storage.catalog.get('snapshot', item.id);
  if (snapshot.upload?.reachedStore) {
    const destination = storage.uploads.destination(snapshot.upload.store);
    await shelf.update({ ...snapshot, upload: { ...snapshot.upload, state: 'deleting', failure: undefined } });
    await storage.uploads.erase(destination, snapshot.id, secrets);
  }
  await shelf.remove(snapshot);
}
