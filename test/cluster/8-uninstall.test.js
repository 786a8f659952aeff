import { expect } from 'chai';
import { until } from './rig/index.js';
import { run } from './rig/run.js';
import { cluster, list } from './support/cluster.js';
import { driverPods, IN_NAMESPACE, installInFull } from './support/release.js';
import { removeWorkloads } from './support/workloads.js';

const SMALL_POOL = { 'node-1': '/var/lib/cairn/small', 'node-2': '/mnt/small' };

// The nodes share a kernel, so a node's loop devices are told by the filesystem that holds their files.
const loopsOn = (node, path) =>
  node.sh(`losetup --list --noheadings --output BACK-MAJ:MIN,BACK-FILE |
    awk -v device="$(stat --format %Hd:%Ld ${path})" '$1 == device { print $2 }'`);

describe('deleting everything', () => {
  let s3;

  before(async () => {
    ({ s3 } = await installInFull());
    await removeWorkloads();
  });

  it('leaves no volume, snapshot or stored object', async () => {
    for (const node of cluster.nodes) {
      const pools = `/var/lib/cairn/default ${SMALL_POOL[node.name]}/disk`;
      expect(await node.sh(`find ${pools} -mindepth 2`), node.name).to.equal('');
      expect(await loopsOn(node, `${SMALL_POOL[node.name]}/disk`), node.name).to.equal('');
    }
    expect(await run(['find', s3.directory, '-type', 'f'])).to.equal('');
  });

  it('leaves no object, registration, mount or device after the steps of the manual', async () => {
    await cluster.helm(['uninstall', 'cairn', IN_NAMESPACE]);
    await until('the pods to go', async () => (await driverPods()).length === 0);
    await until('the capacity to go', async () => (await list('csistoragecapacities', IN_NAMESPACE)).length === 0);
    for (const node of cluster.nodes) {
      await until(
        'the registration to go',
        async () => !(await cluster.get('csinode', node.name)).spec.drivers?.length,
      );
      await node.run(['umount', `${SMALL_POOL[node.name]}/disk`]);
      await until('the last device to go', async () => (await loopsOn(node, '/')) === '');
      expect(await node.sh('findmnt --raw --output TARGET'), node.name).not.to.match(/cairn|csi|small/);
      const files = 'find /var/lib/kubelet/plugins /var/lib/kubelet/plugins_registry ! -type d';
      expect(await node.sh(files), node.name).to.equal('');
    }
  });
});
