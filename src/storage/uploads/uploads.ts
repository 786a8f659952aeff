import pLimit, { type LimitFunction } from 'p-limit';
import { Failure, isFailure, quote } from '../../common/errors.js';
import { keyOf, partsOf } from '../../common/ids.js';
import { log } from '../../common/log.js';
import { unknownName } from '../../common/nearest.js';
import type { Destination } from '../../offsite/destination.js';
import { Folder } from '../../offsite/folder.js';
import { readManifest } from '../../offsite/manifest.js';
import type { Secrets } from '../../offsite/store.js';
import { sweep, unlist } from '../../offsite/sweep.js';
import type { Progress } from '../../offsite/upload.js';
import type { Catalog, Shelved } from '../catalog.js';
import { Locks } from '../locks.js';
import { isPending, type Snapshot } from '../records.js';
import { askStores } from './stored-snapshots.js';
import { UploadJob } from './upload-job.js';

const UPLOADS_PER_STORE = 2;

/** The node's uploads, and the deletions that must not run into them. */
export class Uploads {
  readonly counts = { sentBytes: 0, failures: 0 };
  private readonly jobs = new Map<string, UploadJob>();
  private readonly slots = new Map<Destination, LimitFunction>();
  /** One for each volume's folder in each store, which has one writer at a time. */
  private readonly folders = new Locks({ waitMs: Infinity, longHoldMs: Infinity });
  private isStopped = false;

  constructor(
    readonly destinations: readonly Destination[],
    private readonly catalog: Catalog,
    private readonly locks: Locks,
  ) {
    for (const shelf of catalog.shelves) shelf.onOpen.push(() => this.resume());
  }

  destination(name: string): Destination {
    const found = this.destinations.find((destination) => destination.name === name);
    if (found) return found;
    throw new Failure(
      'invalid',
      unknownName(
        'store',
        name,
        this.destinations.map((each) => each.name),
      ),
    );
  }

  /** Starts the upload, or has one that failed try again now. */
  pursue({ item, shelf }: Shelved<Snapshot>, secrets: Secrets, isAnnounced: boolean): void {
    const { id, upload } = item;
    if (!upload || !isPending(item) || this.isStopped) return;
    const destination = this.destination(upload.store);
    const running = this.jobs.get(id);
    const job =
      running ??
      new UploadJob(
        { ...item, upload },
        {
          shelf,
          destination,
          locks: this.locks,
          counts: this.counts,
          inTurn: (work) => this.inTurn(destination, id, () => this.slotsOf(destination)(work)),
          hasSiblingPending: () => this.pendingBeside(destination, id).length > 0,
        },
      );
    if (destination.takes(secrets)) job.secrets = secrets;
    job.isAnnounced ||= isAnnounced;
    if (running) {
      running.retryNow();
      return;
    }
    this.jobs.set(id, job);
    void job.run().finally(() => this.jobs.get(id) === job && this.jobs.delete(id));
  }

  progressOf(id: string): Progress | undefined {
    return this.jobs.get(id)?.progress;
  }

  async cancel(id: string): Promise<void> {
    const job = this.jobs.get(id);
    this.jobs.delete(id);
    await job?.cancel();
  }

  /** Removes from a store all that only this snapshot needs. Repeating it finishes one that was interrupted. */
  async erase(destination: Destination, id: string, secrets: Secrets): Promise<void> {
    const folder = Folder.of(await destination.open(secrets, 'quick'), id);
    // With the wrong key its chunks couldn't be found. Damage is no reason to keep it.
    await readManifest(folder, keyOf(id)).catch((error: unknown) => {
      if (!isFailure(error, 'data-loss')) throw error;
    });
    await unlist(folder, keyOf(id));
    const pending = this.pendingBeside(destination, id);
    // They would reuse the chunks, and the last one sweeps. But if they wait for room, this is how they get it.
    if (pending.some(({ upload }) => upload?.failure?.kind !== 'no-room')) return;
    await this.inTurn(destination, id, () =>
      sweep(
        folder,
        pending.map((each) => keyOf(each.id)),
      ),
    );
  }

  /** For a snapshot that this node has no record of. */
  async eraseWherever(id: string, secrets: Secrets): Promise<void> {
    await askStores(this.destinations, id, secrets, async (folder, destination) => {
      if ((await folder.session.names(folder.path)).length === 0) return undefined;
      await this.erase(destination, id, secrets);
      return true;
    });
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    await Promise.all([...this.jobs.keys()].map((id) => this.cancel(id)));
  }

  /** Those that use a class's secret wait for the snapshotter's next call, which brings it. */
  private resume(): void {
    for (const found of this.catalog.known('snapshot')) {
      const { id, upload } = found.item;
      if (!upload || !isPending(found.item) || upload.usesSecrets) continue;
      if (this.destinations.some(({ name }) => name === upload.store)) this.pursue(found, {}, false);
      else log.error({ snapshotId: id }, `it can't upload, as store ${quote(upload.store)} is not in the config`);
    }
  }

  private pendingBeside(destination: Destination, id: string): Snapshot[] {
    const pending = this.catalog
      .known('snapshot')
      .map(({ item }) => item)
      .filter(isPending);
    return pending.filter(
      (other) => other.id !== id && other.upload?.store === destination.name && folderOf(other.id) === folderOf(id),
    );
  }

  private async inTurn(destination: Destination, id: string, work: () => Promise<void>): Promise<void> {
    using held = await this.folders.acquire(`${destination.name}/${folderOf(id)}`, 'work in the store');
    await work();
  }

  private slotsOf(destination: Destination): LimitFunction {
    const slots = this.slots.get(destination) ?? pLimit(UPLOADS_PER_STORE);
    this.slots.set(destination, slots);
    return slots;
  }
}

function folderOf(snapshotId: string): string {
  const { node, volumeKey } = partsOf(snapshotId);
  return `${node}/${volumeKey}`;
}
