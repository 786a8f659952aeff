import { Failure, quote } from '../common/errors.js';
import { parseId } from '../common/ids.js';
import type { Shape } from '../common/shape.js';
import type { Secrets } from '../offsite/store.js';
import { notFound, type Shelved } from './catalog.js';
import { localOrigin } from './local-origin.js';
import type { Origin } from './pool.js';
import { isListed } from './snapshots.js';
import type { Storage } from './storage.js';
import { findStored, isBeingUploaded, storedOrigin } from './uploads/stored-snapshots.js';

export interface SourceName {
  readonly kind: 'volume' | 'snapshot';
  readonly id: string;
}

export interface Source extends AsyncDisposable {
  readonly shape: Shape;
  readonly origin: Origin;
}

/** The data that a restore or clone needs is on another node alone. */
export class SourceElsewhere extends Failure {
  constructor(
    source: SourceName,
    readonly node: string,
  ) {
    super('wrong-node', `${source.kind} ${quote(source.id)} is only on node ${node}: the claim must go there`);
  }
}

/** Finds what a new volume is to be copied from. The caller holds its lock. */
export async function openSource(storage: Storage, name: SourceName, secrets: Secrets): Promise<Source> {
  const { destinations } = storage.uploads;
  const local = await storage.catalog.find(name.kind, name.id);
  if (local?.item.kind === 'snapshot' && !isListed(local.item)) throw notFound(name.kind, name.id);
  if (local && (await hasData(local))) {
    const origin = await localOrigin(local.shelf.pool, local.item);
    return { shape: local.item.shape, origin, [Symbol.asyncDispose]: () => origin[Symbol.asyncDispose]() };
  }
  const parsed = parseId(name.id);
  if (parsed?.kind !== name.kind) throw notFound(name.kind, name.id);

  const stored = await findStored(destinations, name.id, secrets);
  if (stored) {
    const origin = storedOrigin(stored, secrets);
    return { shape: stored.manifest.snapshot.shape, origin, [Symbol.asyncDispose]: () => Promise.resolve() };
  }
  if (local) throw new Failure('data-loss', `snapshot ${quote(name.id)} has no cut here, and is in none of the stores`);
  const storesWouldKnow = parsed.uploads && destinations.length > 0;
  if (parsed.node !== storage.node && (!storesWouldKnow || (await isBeingUploaded(destinations, name.id, secrets)))) {
    throw new SourceElsewhere(name, parsed.node);
  }
  throw notFound(name.kind, name.id);
}

/** An uploaded snapshot whose cut was freed, or is damaged, comes from the store. */
async function hasData({ item, shelf }: Shelved): Promise<boolean> {
  if (item.kind === 'volume' || item.upload?.state !== 'uploaded') return true;
  await using reader = item.dataDropped ? undefined : await shelf.pool.read(item).catch(() => undefined);
  return reader !== undefined;
}
