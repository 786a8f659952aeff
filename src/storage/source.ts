import { Failure, quote } from '../common/errors.js';
import { parseId } from '../common/ids.js';
import type { Shape } from '../common/shape.js';
import { notFound } from './catalog.js';
import { localOrigin } from './local-origin.js';
import type { Origin } from './pool.js';
import type { Storage } from './storage.js';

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
export async function openSource(storage: Storage, name: SourceName): Promise<Source> {
  const local = await storage.catalog.find(name.kind, name.id);
  if (local) {
    const origin = await localOrigin(local.shelf.pool, local.item);
    return { shape: local.item.shape, origin, [Symbol.asyncDispose]: () => origin[Symbol.asyncDispose]() };
  }
  const parsed = parseId(name.id);
  if (parsed?.kind === name.kind && parsed.node !== storage.node) throw new SourceElsewhere(name, parsed.node);
  throw notFound(name.kind, name.id);
}
