import pLimit from 'p-limit';
import { min } from '../../common/bytes.js';
import { Failure, isFailure } from '../../common/errors.js';
import { keyOf, parseId } from '../../common/ids.js';
import type { Destination } from '../../offsite/destination.js';
import { download } from '../../offsite/download.js';
import { Folder } from '../../offsite/folder.js';
import { readManifest, type Manifest } from '../../offsite/manifest.js';
import type { Secrets } from '../../offsite/store.js';
import type { Origin } from '../pool.js';

export interface Stored {
  readonly destination: Destination;
  readonly manifest: Manifest;
}

const downloads = pLimit(2);

/**
 * Asks every store at once, for the first answer that is not `undefined`. With no such answer, a store that failed
 * makes this fail, since it may be the one.
 */
export async function askStores<Answer>(
  destinations: readonly Destination[],
  id: string,
  secrets: Secrets,
  ask: (folder: Folder, destination: Destination) => Promise<Answer | undefined>,
): Promise<Answer | undefined> {
  if (!parseId(id)?.uploads) return undefined;
  const failures: unknown[] = [];
  const questions = destinations.map(async (destination) => {
    try {
      const answer = await ask(Folder.of(await destination.open(secrets, 'quick'), id), destination);
      if (answer !== undefined) return answer;
    } catch (error) {
      failures.push(error);
    }
    throw new Failure('not-found', id);
  });
  const answer = await Promise.any(questions).catch(() => undefined);
  if (answer === undefined && failures.length > 0)
    throw failures.find((error) => !isFailure(error, 'unavailable')) ?? failures[0];
  return answer;
}

export function findStored(
  destinations: readonly Destination[],
  id: string,
  secrets: Secrets,
): Promise<Stored | undefined> {
  return askStores(destinations, id, secrets, async (folder, destination) => {
    const manifest = await readManifest(folder, keyOf(id));
    return manifest && { destination, manifest };
  });
}

export async function isBeingUploaded(
  destinations: readonly Destination[],
  id: string,
  secrets: Secrets,
): Promise<boolean> {
  const mark = await askStores(destinations, id, secrets, (folder) =>
    folder.session.get(`${folder.uploads}/${keyOf(id)}`, 0),
  );
  return mark !== undefined;
}

export function storedOrigin({ destination, manifest }: Stored, secrets: Secrets): Origin {
  return {
    dataBytes: () =>
      Promise.resolve(min(manifest.snapshot.shape.bytes, BigInt(manifest.chunks.length * manifest.chunkBytes))),
    copyTo: (target) =>
      downloads(async () =>
        download(Folder.of(await destination.open(secrets, 'patient'), manifest.snapshot.id), manifest, target),
      ),
  };
}
