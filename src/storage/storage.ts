import { parseId } from '../common/ids.js';
import type { Catalog } from './catalog.js';
import type { Locks } from './locks.js';

/** What the functions in this directory work on. */
export interface Storage {
  /** This node's topology value. */
  readonly node: string;
  readonly catalog: Catalog;
  readonly locks: Locks;
}

/** Locks by key, so that calls by name and by id meet. */
export function lock(storage: Storage, id: string, purpose: string, mode?: 'shared'): Promise<Disposable> {
  return storage.locks.acquire(parseId(id)?.key ?? id, purpose, mode);
}
