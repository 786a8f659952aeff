import { isFailure } from '../common/errors.js';
import { KEY, parseId } from '../common/ids.js';
import { inParallel } from '../common/in-parallel.js';
import { inLanes } from './chunk-lane.js';
import { Folder, ROOT, WrongKey } from './folder.js';
import { rangeOf, readManifest, type Manifest } from './manifest.js';
import { NameSet } from './name-set.js';
import type { Session } from './session.js';
import { storedNames } from './upload.js';

/** A snapshot in a store. It has a manifest, or a reason why not. */
export interface Entry {
  readonly id: string;
  readonly folder: Folder;
  readonly manifest?: Manifest;
  readonly trouble?: { readonly state: 'unfinished' | 'unreadable'; readonly message: string };
}

export async function* foldersOf(
  session: Session,
  onlyNode?: string,
): AsyncGenerator<{ node: string; volumeKey: string; folder: Folder }> {
  for (const node of await session.names(ROOT)) {
    if ((onlyNode ?? node) !== node || !parseId(`${node}/vol-${'0'.repeat(24)}`)) continue;
    for (const volumeKey of await session.names(`${ROOT}/${node}`)) {
      if (parseId(`${node}/${volumeKey}`)?.kind === 'volume')
        yield { node, volumeKey, folder: new Folder(session, node, volumeKey) };
    }
  }
}

/** One at a time, as a manifest can be large. */
export async function* entriesOf(session: Session, onlyNode?: string): AsyncGenerator<Entry> {
  for await (const { node, volumeKey, folder } of foldersOf(session, onlyNode)) {
    const keys = new Set([...(await session.names(folder.manifests)), ...(await session.names(folder.uploads))]);
    for (const key of keys) {
      if (!KEY.test(key)) continue;
      const id = `${node}/${key}-${volumeKey.slice('vol-'.length)}-up`;
      try {
        const manifest = await readManifest(folder, key);
        yield {
          id,
          folder,
          manifest,
          trouble: manifest ? undefined : { state: 'unfinished', message: 'its upload has not ended' },
        };
      } catch (error) {
        if (!(error instanceof WrongKey) && !isFailure(error, 'data-loss')) throw error;
        yield { id, folder, trouble: { state: 'unreadable', message: error.message } };
      }
    }
  }
}

/** Checks the snapshots of one folder, and reads no sound chunk twice. */
export class Checker {
  private readonly sound = new NameSet();
  private stored: NameSet | undefined;

  constructor(
    readonly folder: Folder,
    private readonly readsData: boolean,
  ) {}

  /** How many chunks are missing or damaged, and what is wrong with the first. */
  async check(manifest: Manifest, onChunk: () => void): Promise<{ badChunks: number; firstError?: string }> {
    const stored = (this.stored ??= await storedNames(this.folder));
    const result: { badChunks: number; firstError?: string } = { badChunks: 0 };
    await inLanes(this.folder, manifest.chunkBytes, manifest.chunks, async ({ index, name }, lane) => {
      try {
        if (!this.sound.has(name) && (this.readsData || !stored.has(name)))
          await lane.fetch(name, rangeOf(manifest, index).length);
        this.sound.add(name);
      } catch (error) {
        if (!isFailure(error, 'data-loss')) throw error;
        result.badChunks++;
        result.firstError ??= error.message;
      }
      onChunk();
    });
    return result;
  }
}

/** Removes a whole folder, with any key. Manifests go first, so that an interruption leaves none without its chunks. */
export async function removeFolder({ session, path, manifests }: Folder, onObject: () => void): Promise<void> {
  const parts = await session.names(path);
  const subfolders = parts
    .filter((name) => /^(uploads|chunks-[0-9a-f]{16})$/.test(name))
    .map((name) => `${path}/${name}`);
  for (const subfolder of [manifests, ...subfolders]) {
    await inParallel(await session.names(subfolder), 8, (name) =>
      session.remove(`${subfolder}/${name}`).then(onObject),
    );
    await session.flush(subfolder);
  }
  for (const mark of parts.filter((name) => /^sweep(\.part)?$/.test(name))) await session.remove(`${path}/${mark}`);
}
