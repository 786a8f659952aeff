import { mkdir } from 'node:fs/promises';
import { isFailure } from '../common/errors.js';
import { log } from '../common/log.js';
import { DATA_DIRECTORY, type Config } from '../config/schema.js';
import { controllerService } from '../controller/service.js';
import { ControllerDefinition, IdentityDefinition, NodeDefinition } from '../generated/csi.js';
import { identityService } from '../identity/service.js';
import { loopDevices } from '../linux/loop-devices.js';
import { nodeService } from '../node/service.js';
import { RpcServer } from '../rpc/server.js';
import { clearSocket, socketPathOf } from '../rpc/socket.js';
import { assemble } from './assemble.js';
import type { ServeOptions } from './options.js';
import { checkRequirements } from './requirements.js';

export interface Driver {
  /** Returns when all work has ended. */
  stop(): Promise<void>;
}

export async function startDriver(config: Config, options: ServeOptions, version: string): Promise<Driver> {
  const socket = socketPathOf(options.endpoint);
  await checkRequirements(config);
  await clearSocket(socket);
  for (const { path } of Object.values(config.pools)) {
    if (path.startsWith(`${DATA_DIRECTORY}/`)) await mkdir(path, { recursive: true, mode: 0o700 });
  }

  const storage = assemble(config, options);
  for (const destination of storage.uploads.destinations) await destination.prepare();
  for (const shelf of storage.catalog.shelves) {
    // A pool that is missing may turn up later. One that another driver owns is a mistake to stop at.
    const trouble = await shelf.trouble();
    if (isFailure(trouble?.cause, 'conflict')) throw trouble.cause;
  }
  await loopDevices.sweep();

  const server = new RpcServer();
  server.add(IdentityDefinition, identityService(storage, version));
  server.add(ControllerDefinition, controllerService(storage));
  server.add(NodeDefinition, nodeService(storage, options));
  await server.listen(socket);
  const pools = Object.entries(config.pools).map(([name, { path }]) => `pool ${name} is in ${path}`);
  log.info({ version, node: options.nodeId, socket }, `serving on unix://${socket}; ${pools.join('; ')}`);

  return {
    async stop() {
      await Promise.all([server.drain(), storage.uploads.stop()]);
      await loopDevices.close();
      for (const { pool } of storage.catalog.shelves) await pool.close();
    },
  };
}
