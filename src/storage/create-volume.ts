import { formatBytes } from '../common/bytes.js';
import { Failure, isFailure, quote } from '../common/errors.js';
import { keyOf, volumeId } from '../common/ids.js';
import type { Owner, Shape } from '../common/shape.js';
import type { Secrets } from '../offsite/store.js';
import type { Shelved } from './catalog.js';
import { format } from './filesystems/format.js';
import { adoptCopy } from './filesystems/unmounted.js';
import { planCopy, planEmpty, planGrowth } from './plan-volume.js';
import type { Volume } from './records.js';
import type { Shelf } from './shelf.js';
import type { SizeRange } from './sizing.js';
import { openSource, type SourceName } from './source.js';
import { lock, type Storage } from './storage.js';
import { accessMismatch, classMismatch, provisioningIn, type Access, type VolumeClass } from './volume-class.js';

export interface VolumeRequest {
  readonly name: string;
  readonly size: SizeRange;
  readonly access: Access;
  readonly class: VolumeClass;
  /** Whether the caller's topology requirements allow this node. */
  readonly allowedHere: boolean;
  readonly source?: SourceName;
  readonly owner?: Owner;
  readonly inlineTarget?: string;
  readonly secrets: Secrets;
  /** Fires when the caller stops waiting. */
  readonly signal: AbortSignal;
}

export async function createVolume(storage: Storage, request: VolumeRequest): Promise<Volume> {
  const id = volumeId(storage.node, request.name);
  using held = await lock(storage, id, 'creation');
  const existing = await storage.catalog.withKey('volume', keyOf(id));
  if (existing) return sameOrConflict(storage, existing, request);
  if (!request.allowedHere) {
    throw new Failure('wrong-node', `the topology requirements leave out ${storage.node}, the only node served here`);
  }

  const shelf = storage.catalog.shelf(request.class.pool);
  await shelf.ensureOpen();
  const provisioning = provisioningIn(shelf.pool, request.class);
  const record = (shape: Shape): Volume => ({
    version: 1,
    kind: 'volume',
    id,
    name: request.name,
    createdAt: new Date().toISOString(),
    owner: request.owner,
    shape,
    provisioning,
    sizing: request.class.sizing,
    mkfsOptions: [...request.class.mkfsOptions],
    sourceId: request.source?.id,
    inlineTarget: request.inlineTarget,
  });
  if (request.source?.id === id)
    throw new Failure('not-found', 'a volume that does not exist yet cannot be its own source');
  if (!request.source) return await createEmpty(shelf, request, record);

  // A download may always outlast the deadline. Without this, its caller would see time-outs and never the cause.
  const untold = storage.untoldFailures.get(id);
  if (storage.untoldFailures.delete(id)) throw untold;
  return await createCopy(storage, shelf, request, request.source, record).catch((error: unknown) => {
    if (request.signal.aborted && isFailure(error, 'data-loss', 'wrong-state', 'internal'))
      storage.untoldFailures.set(id, error);
    throw error;
  });
}

async function createEmpty(shelf: Shelf, request: VolumeRequest, record: (shape: Shape) => Volume): Promise<Volume> {
  const volume = record(await planEmpty(shelf.pool, request.class, request.access, request.size));
  const { filesystem, bytes } = volume.shape;
  await shelf.create(
    volume,
    undefined,
    filesystem && ((path) => format(path, filesystem.type, bytes, volume.mkfsOptions)),
  );
  return volume;
}

async function createCopy(
  storage: Storage,
  shelf: Shelf,
  request: VolumeRequest,
  name: SourceName,
  record: (shape: Shape) => Volume,
): Promise<Volume> {
  using held = await lock(storage, name.id, 'a copy', name.kind === 'snapshot' ? 'shared' : undefined);
  await using source = await openSource(storage, name, request.secrets);
  const volume = record(planCopy(shelf.pool, request.class.sizing, request.access, request.size, source.shape));
  const copied = volume.shape.filesystem && source.shape.filesystem;
  await shelf.create(volume, source.origin, copied && ((path) => adoptCopy(path, copied, volume.shape.bytes)));
  return volume;
}

function sameOrConflict(storage: Storage, { item, shelf }: Shelved<Volume>, request: VolumeRequest): Volume {
  const difference = (): string | undefined => {
    if (item.name !== request.name) return `it is named ${quote(item.name)}`;
    if (!request.allowedHere) return `it is on ${storage.node}`;
    if (shelf !== storage.catalog.findShelf(request.class.pool)) return `it is in pool ${quote(shelf.name)}`;
    if (item.sourceId !== request.source?.id) return 'it has another source';
    if (!meetsSize(item, shelf, request.size)) return `it was made for ${formatBytes(item.shape.requestedBytes)}`;
    return accessMismatch(item, request.access) ?? classMismatch(item, shelf.pool, request.class);
  };
  const reason = difference();
  if (reason) throw new Failure('conflict', `volume ${quote(request.name)} exists, but ${reason}`);
  return item;
}

function meetsSize({ shape, sizing }: Volume, shelf: Shelf, size: SizeRange): boolean {
  if (size.requiredBytes > shape.bytes || (size.limitBytes > 0n && size.limitBytes < shape.bytes)) return false;
  return (
    size.requiredBytes <= shape.requestedBytes || planGrowth(shelf.pool, sizing, size, shape).bytes === shape.bytes
  );
}
