import { topologyValue } from '../common/ids.js';
import type { Config } from '../config/schema.js';
import { KnownPlaces } from '../linux/known-places.js';
import { Catalog } from '../storage/catalog.js';
import { Locks } from '../storage/locks.js';
import { LoopPool } from '../storage/loop/loop-pool.js';
import type { Pool } from '../storage/pool.js';
import type { Storage } from '../storage/storage.js';
import type { NodeOptions } from './options.js';

/** Builds the objects that the config describes. It touches no disk. */
export function assemble(config: Config, options: NodeOptions): Storage {
  const places = new KnownPlaces(options.stateDir);
  const pools = Object.entries(config.pools).map(([name, pool]): Pool => {
    const settings = { ...pool, name, freezeTimeoutMs: pool.freezeTimeout };
    return new LoopPool(settings, places, ['/', options.kubeletDir]);
  });
  return { node: topologyValue(options.nodeId), catalog: new Catalog(pools), locks: new Locks() };
}
