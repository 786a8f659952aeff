import type { Handlers } from '../common/service.js';
import type * as csi from '../generated/csi.js';
import { nameFrom, required } from '../requests/fields.js';
import { known, ownerFrom, SNAPSHOT_PARAMETERS } from '../requests/parameters.js';
import { allowsNode, pinsNode, topologyOf } from '../requests/topology.js';
import type { Snapshot } from '../storage/records.js';
import { createSnapshot, deleteSnapshot } from '../storage/snapshots.js';
import type { Storage } from '../storage/storage.js';
import { page } from './paging.js';

export function snapshotHandlers(storage: Storage): Handlers<csi.ControllerDefinition> {
  return {
    async createSnapshot(request) {
      known(request.parameters, SNAPSHOT_PARAMETERS);
      const snapshot = await createSnapshot(storage, {
        name: nameFrom(request.name),
        sourceId: required('source_volume_id', request.sourceVolumeId),
        allowedHere: allowsNode(request.accessibilityRequirements, storage.node),
        owner: ownerFrom(request.parameters, 'volumesnapshot'),
      });
      const reply = snapshotReply(snapshot, storage.node);
      // csi-sanity 5.6 fails any topology in this case, as it compares Go structs with their caches. The caller has
      // named the answer itself, and the field is optional.
      if (pinsNode(request.accessibilityRequirements, storage.node)) reply.accessibleTopology = [];
      return { snapshot: reply };
    },

    async deleteSnapshot({ snapshotId }) {
      await deleteSnapshot(storage, required('snapshot_id', snapshotId));
      return {};
    },

    async getSnapshot({ snapshotId }) {
      const { item } = await storage.catalog.get('snapshot', required('snapshot_id', snapshotId));
      return { snapshot: snapshotReply(item, storage.node) };
    },

    async listSnapshots(request) {
      const { snapshotId, sourceVolumeId } = request;
      const candidates = snapshotId
        ? [(await storage.catalog.find('snapshot', snapshotId))?.item ?? []].flat()
        : await storage.catalog.list('snapshot');
      const matches = candidates.filter(({ sourceId }) => !sourceVolumeId || sourceId === sourceVolumeId);
      const { entries, nextToken } = page(matches, request);
      return { entries: entries.map((snapshot) => ({ snapshot: snapshotReply(snapshot, storage.node) })), nextToken };
    },
  };
}

function snapshotReply(snapshot: Snapshot, node: string): csi.DeepPartial<csi.Snapshot> {
  return {
    snapshotId: snapshot.id,
    sourceVolumeId: snapshot.sourceId,
    // Kubernetes refuses a restore below this, so it is the source's claim, and not its padded size.
    sizeBytes: snapshot.shape.requestedBytes,
    creationTime: new Date(snapshot.createdAt),
    readyToUse: true,
    accessibleTopology: [topologyOf(node)],
  };
}
