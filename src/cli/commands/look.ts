import { log } from '../../common/log.js';
import { loadConfig } from '../../config/load.js';
import type { Config } from '../../config/schema.js';
import type { Storage } from '../../storage/storage.js';
import { assemble } from '../assemble.js';
import type { NodeOptions } from '../options.js';
import { complain } from '../output.js';

/** The node's storage as it is now, without owning or changing it, so that this is safe beside the driver. */
export async function look(options: NodeOptions): Promise<{ config: Config; storage: Storage }> {
  log.level = 'silent';
  const config = await loadConfig(options.config);
  return { config, storage: assemble(config, options, 'visitor') };
}

/** The same for a listing, which is incomplete if a pool or a record can't be read. */
export async function lookAtItems(options: NodeOptions): Promise<Storage> {
  const { storage } = await look(options);
  for (const shelf of storage.catalog.shelves) {
    const trouble = await shelf.trouble();
    if (trouble) complain(trouble.message);
    for (const item of shelf.items.values()) if (item.kind === 'damaged') complain(item.cause);
  }
  return storage;
}
