import { expect } from 'chai';
import { until } from './rig/index.js';
import { cluster, kubectl, list } from './support/cluster.js';
import { driverPods, IN_NAMESPACE, inDriver, install } from './support/release.js';
import { applyExample, checksum, fill, removePodsAndClaims, running } from './support/workloads.js';

const TOPOLOGY_KEY = 'topology.cairn.csi.local/node';

describe('an install with default values, on a cluster without snapshot CRDs', () => {
  it('starts, and says how to get snapshots', async () => {
    expect(await install()).to.include('Install the snapshot CRDs');
    for (const { status } of await driverPods()) {
      const restarts = Object.fromEntries(status.containerStatuses.map((each) => [each.name, each.restartCount]));
      expect(restarts).to.deep.equal({ driver: 0, provisioner: 0, resizer: 0 });
    }
  });

  it('registers each node with its topology', async () => {
    for (const { name } of cluster.nodes) {
      const drivers = await until('the CSINode', async () => (await cluster.get('csinode', name)).spec.drivers);
      expect(drivers).to.deep.equal([{ name: 'cairn.csi.local', nodeID: name, topologyKeys: [TOPOLOGY_KEY] }]);
      expect((await cluster.get('node', name)).metadata.labels).to.include({ [TOPOLOGY_KEY]: name });
    }
  });

  it("serves the example's claim", async () => {
    await applyExample('claim.yaml');
    await running('notes');
    const written = await fill('notes');
    expect(await checksum('notes')).to.equal(written);
    await removePodsAndClaims();
  });

  it('elects one resizer, and is refused nothing by RBAC', async () => {
    const leases = await list(
      'leases',
      IN_NAMESPACE,
      '--field-selector=metadata.name=external-resizer-cairn-csi-local',
    );
    const pods = (await driverPods()).map(({ metadata }) => metadata.name);
    expect(leases[0].spec.holderIdentity).to.be.oneOf(pods);
    for (const pod of pods)
      expect(await kubectl('logs', IN_NAMESPACE, pod, '--all-containers')).not.to.match(/forbidden/i);
  });

  it('has an image in which the tools for LVM start', async () => {
    const script =
      'lvm lvs --help; thin_check -V; thin_delta -V; thin_dump -V; modprobe -V; btrfstune --help; blkid -V';
    expect(await inDriver('node-1', ['sh', '-ec', script])).to.include('logical volumes');
  });
});
