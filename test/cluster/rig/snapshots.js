import path from 'node:path';
import { cache } from './paths.js';

/**
 * Installs the snapshot CRDs and starts the stock snapshot controller, with `flags` if any. The controller runs beside
 * the control plane, so it survives either node.
 */
export async function installSnapshotController(cluster, flags = []) {
  const crds = `--filename=${path.join(cache, 'snapshot-crds')}`;
  await cluster.kubectl(['apply', '--server-side', crds]);
  await cluster.kubectl(['wait', '--for=condition=Established', crds]);

  const kubeconfig = `--kubeconfig=${path.join(cluster.directory, 'pki/admin.kubeconfig')}`;
  await cluster.startDaemon('snapshot-controller', ['snapshot-controller', kubeconfig, ...flags]);
}
