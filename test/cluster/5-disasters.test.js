import { expect } from 'chai';
import { until } from './rig/index.js';
import { cluster, kubectl, list, patch } from './support/cluster.js';
import { claim, fromSnapshot, pod, snapshot } from './support/objects.js';
import { driversReady, inDriver, installInFull } from './support/release.js';
import {
  applyExample,
  checksum,
  contentOf,
  fill,
  nodeOf,
  readyToUse,
  removeWorkloads,
  running,
} from './support/workloads.js';

const MANAGED_BY = 'snapshot.storage.kubernetes.io/managed-by';

async function setPolicy(policy) {
  for (const { metadata } of await list('pv'))
    await patch(`pv/${metadata.name}`, { spec: { persistentVolumeReclaimPolicy: policy } });
  for (const { metadata } of await list('volumesnapshotcontents'))
    await patch(`volumesnapshotcontent/${metadata.name}`, { spec: { deletionPolicy: policy } });
}

describe('the examples, through the loss of a node and of the cluster', () => {
  let written, home, other, handle;

  before(async () => {
    await installInFull();
    await applyExample('claim.yaml');
    await running('notes');
    written = await fill('notes', { mebibytes: 16 });
    home = cluster.node(await nodeOf('notes'));
    other = cluster.nodes.find((node) => node !== home);
  });

  it('clones the claim', async () => {
    await applyExample('clone.yaml');
    await running('notes-clone');
    expect(await checksum('notes-clone')).to.equal(written);
    await kubectl('delete', 'pod/notes-clone', 'pvc/notes-clone');
  });

  it('takes a snapshot from cut and not ready, to ready in S3', async () => {
    await applyExample('snapshot.yaml');
    const { status, metadata } = await until('the cut', async () => {
      const content = await contentOf('notes-monday');
      return content.status.snapshotHandle && content;
    });
    expect(status.readyToUse).to.equal(false);
    expect(metadata.labels).to.include({ [MANAGED_BY]: home.name });
    handle = status.snapshotHandle;
    await readyToUse('volumesnapshot/notes-monday');
    expect(await inDriver(home.name, ['cairn-csi', 'snapshots'])).to.match(/default\/notes-monday.*uploaded/);
    expect(await inDriver(other.name, ['cairn-csi', 'store', 'list', 'offsite'])).to.include(handle);
  });

  it('restores it on the other node while its own is stopped', async () => {
    await home.stop();
    await until('the node to be missed', async () => (await cluster.get('node', home.name)).spec.taints);
    await applyExample('restore.yaml');
    await running('notes-restored');
    expect(await nodeOf('notes-restored')).to.equal(other.name);
    expect(await checksum('notes-restored')).to.equal(written);
  });

  it('gives a pre-provisioned content without a label to a node that is up', async () => {
    const content = {
      apiVersion: 'snapshot.storage.k8s.io/v1',
      kind: 'VolumeSnapshotContent',
      metadata: { name: 'imported' },
      spec: {
        driver: 'cairn.csi.local',
        deletionPolicy: 'Retain',
        source: { snapshotHandle: handle },
        volumeSnapshotRef: { namespace: 'default', name: 'imported' },
      },
    };
    await cluster.apply(content, snapshot('imported', { volumeSnapshotContentName: 'imported' }));
    await readyToUse('volumesnapshot/imported');
    expect((await contentOf('imported')).metadata.labels).to.include({ [MANAGED_BY]: other.name });
    await cluster.apply(claim('imported', { size: '1Gi', dataSource: fromSnapshot('imported') }), pod('imported'));
    await running('imported');
    expect(await checksum('imported')).to.equal(written);
    await kubectl('delete', '--wait', 'pod/imported', 'pvc/imported', 'pod/notes-restored', 'pvc/notes-restored');
    await kubectl('delete', 'volumesnapshot/imported', 'volumesnapshotcontent/imported');
  });

  it('brings the snapshot and the volume back with `cairn-csi manifests` once every object is lost', async () => {
    await home.start();
    await until('the driver to be back', () => inDriver(home.name, ['cairn-csi', 'pools']));
    await driversReady();
    await until('one volume to be left', async () => (await list('pv')).length === 1);
    await setPolicy('Retain');
    await kubectl('delete', 'volumesnapshots,pods,pvc', '--all');
    await kubectl('delete', 'volumesnapshotcontents,pv', '--all');

    await cluster.apply(await inDriver(other.name, ['cairn-csi', 'manifests', '--store=offsite', '--claims']));
    await readyToUse('volumesnapshot/notes-monday');
    await applyExample('restore.yaml');
    await running('notes-restored');
    expect(await checksum('notes-restored')).to.equal(written);
    await kubectl('delete', 'pod/notes-restored', 'pvc/notes-restored');
    await until('the copy to go', async () => (await list('pv')).length === 0);

    await cluster.apply(await inDriver(home.name, ['cairn-csi', 'manifests', '--pool=default', '--claims']));
    await cluster.apply(pod('notes'));
    await running('notes');
    expect(await checksum('notes')).to.equal(written);

    await setPolicy('Delete');
    await removeWorkloads();
  });
});
