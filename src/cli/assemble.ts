import { topologyValue } from '../common/ids.js';
import type { Role } from '../common/role.js';
import type { Config } from '../config/schema.js';
import { KnownPlaces } from '../linux/known-places.js';
import { Destination } from '../offsite/destination.js';
import { Catalog } from '../storage/catalog.js';
import { Locks } from '../storage/locks.js';
import { LoopPool } from '../storage/loop/loop-pool.js';
import { LvmPool } from '../storage/lvm/lvm-pool.js';
import type { Pool } from '../storage/pool.js';
import type { Storage } from '../storage/storage.js';
import { Uploads } from '../storage/uploads/uploads.js';
import type { NodeOptions } from './options.js';

/** Builds the objects that the config describes. It touches no disk. */
export function assemble(config: Config, options: NodeOptions, role: Role): Storage {
  const places = new KnownPlaces(options.stateDir, role);
  const pools = Object.entries(config.pools).map(([name, pool]): Pool => {
    const common = { name, freezeTimeoutMs: pool.freezeTimeout };
    if (pool.type === 'lvm') return new LvmPool({ ...pool, ...common }, options.stateDir);
    return new LoopPool({ ...pool, ...common }, places, ['/', options.kubeletDir]);
  });
  const catalog = new Catalog(pools, role);
  const locks = new Locks();
  const uploads = new Uploads(destinationsOf(config, places), catalog, locks);
  return { node: topologyValue(options.nodeId), catalog, locks, uploads, untoldFailures: new Map() };
}

export function destinationsOf(config: Config, places: KnownPlaces): Destination[] {
  return Object.entries(config.stores).map(
    ([name, store]) => new Destination({ ...store, name, timeoutMs: store.timeout }, places),
  );
}
