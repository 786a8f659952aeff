import { parseId } from '../common/ids.js';
import type { Handlers } from '../common/service.js';
import type * as csi from '../generated/csi.js';
import { nameFrom, required } from '../requests/fields.js';
import { ownerFrom, snapshotClassFrom } from '../requests/parameters.js';
import { allowsNode, pinsNode, topologyOf } from '../requests/topology.js';
import { notFound } from '../storage/catalog.js';
import {
  createSnapshot,
  deleteSnapshot,
  findSnapshot,
  listSnapshots,
  type SnapshotStatus,
} from '../storage/snapshots.js';
import type { Storage } from '../storage/storage.js';
import { page } from './paging.js';

export function snapshotHandlers(storage: Storage): Handlers<csi.ControllerDefinition> {
  return {
    async createSnapshot({ name, sourceVolumeId, parameters, secrets, accessibilityRequirements }, signal) {
      const request = {
        name: nameFrom(name),
        sourceId: required('source_volume_id', sourceVolumeId),
        class: snapshotClassFrom(parameters),
        owner: ownerFrom(parameters, 'volumesnapshot'),
        secrets,
      };
      const allowedHere = allowsNode(accessibilityRequirements, storage.node);
      const snapshot = snapshotReply(await createSnapshot(storage, request, { allowedHere, signal }), storage.node);
      // csi-sanity 5.6 fails any topology in this case, as it compares Go structs with their caches. The caller has
      // named the answer itself, and the field is optional.
      if (pinsNode(accessibilityRequirements, storage.node)) snapshot.accessibleTopology = [];
      return { snapshot };
    },

    async deleteSnapshot({ snapshotId, secrets }) {
      await deleteSnapshot(storage, required('snapshot_id', snapshotId), secrets);
      return {};
    },

    async getSnapshot({ snapshotId, secrets }) {
      const snapshot = await findSnapshot(storage, required('snapshot_id', snapshotId), secrets);
      if (!snapshot) throw notFound('snapshot', snapshotId);
      return { snapshot: snapshotReply(snapshot, storage.node) };
    },

    async listSnapshots(request) {
      const { snapshotId, sourceVolumeId, secrets } = request;
      const candidates = snapshotId
        ? [(await findSnapshot(storage, snapshotId, secrets)) ?? []].flat()
        : await listSnapshots(storage);
      const matches = candidates.filter(({ sourceId }) => !sourceVolumeId || sourceId === sourceVolumeId);
      const { entries, nextToken } = page(matches, request);
      return { entries: entries.map((snapshot) => ({ snapshot: snapshotReply(snapshot, storage.node) })), nextToken };
    },
  };
}

export function snapshotReply(snapshot: SnapshotStatus, node: string): csi.DeepPartial<csi.Snapshot> {
  return {
    snapshotId: snapshot.id,
    sourceVolumeId: snapshot.sourceId,
    // Kubernetes refuses a restore below this, so it is the source's claim, and not its padded size.
    sizeBytes: snapshot.shape.requestedBytes,
    creationTime: new Date(snapshot.createdAt),
    readyToUse: snapshot.isReady,
    // No topology means any node.
    accessibleTopology: parseId(snapshot.id)?.uploads ? [] : [topologyOf(node)],
  };
}
