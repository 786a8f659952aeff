import { DRIVER_NAME, shortHash, TOPOLOGY_KEY } from '../common/ids.js';
import type { Owner, Shape, SnapshotFacts } from '../common/shape.js';

interface VolumeFacts {
  readonly id: string;
  readonly name: string;
  readonly shape: Shape;
  readonly owner?: Owner | undefined;
}

const SNAPSHOT_API = 'snapshot.storage.k8s.io/v1';
const OBJECT_NAME = /^[a-z0-9]([a-z0-9-]*[a-z0-9])?$/;

const nameOf = ({ id, name }: VolumeFacts): string => (OBJECT_NAME.test(name) ? name : `cairn-${shortHash(id)}`);
const ownerOf = (facts: VolumeFacts): Owner => facts.owner ?? { namespace: 'default', name: nameOf(facts) };
const modeOf = ({ filesystem }: Shape): string => (filesystem ? 'Filesystem' : 'Block');

/** A PersistentVolume and its claim. It is retained, so that a slip while rebuilding a cluster deletes no data. */
export function volumeObjects(volume: VolumeFacts, topologyValue: string, storageClassName: string): [object, object] {
  const { id, shape } = volume;
  const common = { accessModes: ['ReadWriteOnce'], volumeMode: modeOf(shape), storageClassName };
  const onThisNode = { matchExpressions: [{ key: TOPOLOGY_KEY, operator: 'In', values: [topologyValue] }] };
  return [
    {
      apiVersion: 'v1',
      kind: 'PersistentVolume',
      metadata: { name: nameOf(volume), annotations: { 'pv.kubernetes.io/provisioned-by': DRIVER_NAME } },
      spec: {
        ...common,
        capacity: { storage: String(shape.bytes) },
        persistentVolumeReclaimPolicy: 'Retain',
        claimRef: volume.owner,
        csi: { driver: DRIVER_NAME, volumeHandle: id, fsType: shape.filesystem?.type },
        nodeAffinity: { required: { nodeSelectorTerms: [onThisNode] } },
      },
    },
    {
      apiVersion: 'v1',
      kind: 'PersistentVolumeClaim',
      metadata: ownerOf(volume),
      spec: {
        ...common,
        volumeName: nameOf(volume),
        resources: { requests: { storage: String(shape.requestedBytes) } },
      },
    },
  ];
}

/** A VolumeSnapshotContent, for the snapshotter on `nodeName` to handle, and its VolumeSnapshot. */
export function snapshotObjects(
  snapshot: SnapshotFacts,
  nodeName: string,
  volumeSnapshotClassName: string | undefined,
): [object, object] {
  return [
    {
      apiVersion: SNAPSHOT_API,
      kind: 'VolumeSnapshotContent',
      metadata: { name: nameOf(snapshot), labels: { 'snapshot.storage.kubernetes.io/managed-by': nodeName } },
      spec: {
        driver: DRIVER_NAME,
        deletionPolicy: 'Retain',
        source: { snapshotHandle: snapshot.id },
        sourceVolumeMode: modeOf(snapshot.shape),
        volumeSnapshotClassName,
        volumeSnapshotRef: ownerOf(snapshot),
      },
    },
    {
      apiVersion: SNAPSHOT_API,
      kind: 'VolumeSnapshot',
      metadata: ownerOf(snapshot),
      spec: { source: { volumeSnapshotContentName: nameOf(snapshot) } },
    },
  ];
}
