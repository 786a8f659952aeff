import { open, type FileHandle } from 'node:fs/promises';
import { join } from 'node:path';
import { keyOf } from '../../common/ids.js';
import { toJson } from '../../common/shape.js';
import { Undo } from '../../common/undo.js';
import { copyRanges } from '../../linux/copy.js';
import { punchHole, syncPath } from '../../linux/files.js';
import type { Origin } from '../pool.js';
import type { Item } from '../records.js';
import { openImage, ownBytes, sizeImage } from './images.js';
import type { Ledger, Need } from './ledger.js';
import { IMAGE, RECORD, removeFile, type PoolDirectory } from './pool-directory.js';
import { reflinkCut } from './reflink-cut.js';

export interface Site {
  readonly directory: PoolDirectory;
  readonly ledger: Ledger;
}

export interface Build {
  readonly item: Item;
  readonly origin?: Origin;
  /** The origin again, if it is in this pool and the pool has reflinks. */
  readonly twin?: Origin['local'];
  readonly prepare?: (path: string) => Promise<void>;
}

const isThick = (item: Item): boolean => item.kind === 'volume' && item.provisioning === 'thick';

/** Builds an item out of sight, and puts it in place when all of it is on the disk. */
export async function buildItem(site: Site, build: Build): Promise<void> {
  const { directory, ledger } = site;
  const { item } = build;
  const key = keyOf(item.id);
  const need = await needOf(site, build);

  await using undo = new Undo();
  const draft = await directory.newDraft();
  undo.add(() => directory.discard(draft));
  undo.add(() => ledger.strike(key));
  await using image = await open(join(draft, IMAGE), 'wx+', 0o600);
  using admission = await ledger.admit(need, async () => {
    await sizeImage(image, item.shape.bytes, isThick(item));
    if (item.kind === 'volume' && !isThick(item)) ledger.enter(key, 'thin', item.shape.bytes);
  });

  await fill(site, build, image, draft);
  await build.prepare?.(join(draft, IMAGE));
  // A tool may have punched holes, or changed the file's size.
  if (build.prepare) await sizeImage(image, item.shape.bytes, isThick(item));

  await using record = await open(join(draft, RECORD), 'wx', 0o600);
  await record.writeFile(toJson(item));
  // Together, they can share one commit of the disk's journal.
  await Promise.all([image.sync(), record.sync(), syncPath(draft)]);
  await directory.commit(draft, key);
  undo.keep();
  if (item.kind === 'volume') ledger.enter(key, item.provisioning, item.shape.bytes);
  if (build.twin) ledger.remeasure(keyOf(build.twin.item.id));
}

async function needOf({ directory }: Site, { item, origin, twin }: Build): Promise<Need> {
  if (isThick(item)) return { now: item.shape.bytes };
  const thin = item.kind === 'volume' ? item.shape.bytes : 0n;
  if (!twin) return { thin, later: await origin?.dataBytes() };
  if (!isThick(twin.item)) return { thin };
  // A reflink takes no blocks, but a thick source is then owed new ones for all that it shares.
  await twin.stillness.flush();
  return { thin, later: await ownBytes(directory.imageOf(keyOf(twin.item.id)), true, true) };
}

async function fill(site: Site, { item, origin, twin }: Build, image: FileHandle, draft: string): Promise<void> {
  const { bytes } = item.shape;
  if (twin && !isThick(item)) {
    await cutByReflink(site, twin, image);
    await image.truncate(Number(bytes));
  } else if (twin?.item.kind === 'volume') {
    // A thick volume keeps blocks of its own. Copying from a reflink spares the source a long freeze.
    const path = join(draft, 'cut');
    await using undo = new Undo();
    undo.add(() => removeFile(path));
    {
      await using target = await open(path, 'wx', 0o600);
      await cutByReflink(site, twin, target);
    }
    await using cut = await openImage(path, twin.item.shape.bytes);
    await copyRanges(cut.file, image, await cut.written());
  } else {
    await origin?.copyTo(image, () =>
      site.ledger.exclusively(async () => {
        await punchHole(image, 0n, bytes);
        await sizeImage(image, bytes, isThick(item));
      }),
    );
  }
}

async function cutByReflink({ directory }: Site, twin: NonNullable<Build['twin']>, target: FileHandle): Promise<void> {
  await using source = await openImage(directory.imageOf(keyOf(twin.item.id)), twin.item.shape.bytes);
  await reflinkCut(source.file, target, twin.stillness);
}
