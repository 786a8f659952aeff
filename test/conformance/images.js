import path from 'node:path';
import { BUSYBOX_IMAGE, stockImage } from '../cluster/rig/index.js';

// The suite runs only shell commands in its nginx image.
const STAND_INS = {
  agnhost: 'localhost/agnhost:latest',
  busybox: BUSYBOX_IMAGE,
  'glibc-dns-testing': 'localhost/gnu:latest',
  nginx: BUSYBOX_IMAGE,
  pause: 'registry.k8s.io/pause:latest',
};

/** Gives local images the names that the suite would pull. */
export async function loadSuiteImages(cluster) {
  await cluster.loadImage(await stockImage('agnhost'));
  await cluster.buildImage(STAND_INS['glibc-dns-testing'], { context: path.join(import.meta.dirname, 'gnu') });
  for (const name of (await cluster.run(['e2e.test', '--list-images'])).split('\n')) {
    const local = STAND_INS[/^registry\.k8s\.io\/(?:e2e-test-images\/)?([\w-]+):/.exec(name)?.[1]];
    if (!local) continue;
    await Promise.all(
      cluster.nodes.map((node) => node.run(['ctr', '--namespace=k8s.io', 'images', 'tag', '--force', local, name])),
    );
  }
}
