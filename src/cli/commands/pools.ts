import { placeOf, type PoolConfig } from '../../config/schema.js';
import { capacityFor } from '../../storage/capacity.js';
import { poolProblems } from '../../storage/health.js';
import type { Shelf } from '../../storage/shelf.js';
import type { Storage } from '../../storage/storage.js';
import type { NodeOptions } from '../options.js';
import { complain, printRows, type OutputOptions } from '../output.js';
import { look } from './look.js';

interface Row {
  readonly name: string;
  readonly type: string;
  readonly place: string;
  readonly status: string;
  readonly sizeBytes?: bigint;
  /** The sum of the volumes' devices. */
  readonly provisionedBytes?: bigint;
  readonly availableBytes?: bigint;
  readonly largestClaimBytes?: bigint;
  readonly volumes?: number;
  readonly snapshots?: number;
}

export async function pools(options: NodeOptions & OutputOptions): Promise<void> {
  const { config, storage } = await look(options);
  const rows: Row[] = [];
  for (const [name, settings] of Object.entries(config.pools))
    rows.push(await rowOf(storage, storage.catalog.shelf(name), settings));
  printRows(
    rows,
    [
      ['NAME', (row) => row.name],
      ['TYPE', (row) => row.type],
      ['SIZE', (row) => row.sizeBytes],
      ['PROVISIONED', (row) => row.provisionedBytes],
      ['ROOM', (row) => row.availableBytes],
      ['LARGEST CLAIM', (row) => row.largestClaimBytes],
      ['VOLUMES', (row) => row.volumes],
      ['SNAPSHOTS', (row) => row.snapshots],
      ['STATUS', (row) => row.status],
      ['PLACE', (row) => row.place],
    ],
    options,
  );
}

async function rowOf(storage: Storage, shelf: Shelf, settings: PoolConfig): Promise<Row> {
  const status = (await poolProblems(shelf)).map(({ reason }) => reason).join() || 'OK';
  const basics = { name: shelf.name, type: settings.type, place: placeOf(settings), status };
  const trouble = await shelf.trouble();
  if (trouble) {
    complain(trouble.message);
    return basics;
  }
  const items = [...shelf.items.values()];
  const volumes = items.filter((item) => item.kind === 'volume');
  const capacity = await capacityFor(
    storage,
    { pool: shelf.name, sizing: 'usable', mkfsOptions: [] },
    { kind: 'filesystem' },
  );
  return {
    ...basics,
    sizeBytes: (await shelf.pool.room(shelf.pool.provisionings[0])).totalBytes,
    provisionedBytes: volumes.reduce((sum, { shape }) => sum + shape.bytes, 0n),
    availableBytes: capacity.availableBytes,
    largestClaimBytes: capacity.largestRequest,
    volumes: volumes.length,
    snapshots: items.filter((item) => item.kind === 'snapshot').length,
  };
}
