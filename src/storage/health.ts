import { lstat } from 'node:fs/promises';
import { hasCode, messageOf, quote } from '../common/errors.js';
import { keyOf, parseId } from '../common/ids.js';
import { tablePath, type Mount } from '../linux/mount-table.js';
import { notFound } from './catalog.js';
import { filesystems } from './filesystems/filesystems.js';
import { hasSignature } from './filesystems/format.js';
import { stagedPath } from './mount-point.js';
import type { Pool, Problem } from './pool.js';
import { presenceOf } from './presence.js';
import type { Volume } from './records.js';
import type { Shelf } from './shelf.js';
import type { Storage } from './storage.js';

/** Paths at which the caller believes the volume to be. Empty ones are not checked. */
export interface ExpectedPaths {
  readonly staging: string;
  readonly target: string;
}

const problem = (severity: Problem['severity'], reason: string, message: string): Problem => ({
  severity,
  reason,
  message,
});

export async function poolProblems(shelf: Shelf): Promise<Problem[]> {
  const trouble = await shelf.trouble();
  return trouble ? [problem('inaccessible', 'PoolUnavailable', trouble.message)] : shelf.pool.problems();
}

/** Every volume id that the node knows, those with a damaged record included. */
export async function idsToCheck({ catalog, node }: Storage): Promise<string[]> {
  await Promise.all(catalog.shelves.map((shelf) => shelf.trouble()));
  return catalog.shelves
    .flatMap((shelf) => [...shelf.items.values()])
    .map((item) => (item.kind === 'damaged' ? `${node}/${item.key}` : item.id))
    .filter((id) => parseId(id)?.kind === 'volume');
}

/** Looks without locking and changes nothing. */
export async function volumeProblems(storage: Storage, id: string, paths?: ExpectedPaths): Promise<Problem[]> {
  const parsed = parseId(id);
  if (parsed?.kind !== 'volume') throw notFound('volume', id);
  let unavailable: Problem[] | undefined;
  for (const shelf of storage.catalog.shelves) {
    const trouble = await shelf.trouble();
    const item = shelf.items.get(parsed.key);
    if (trouble) unavailable = await poolProblems(shelf);
    if (!item) continue;
    if (trouble && unavailable) return unavailable;
    if (item.kind === 'damaged') return [problem('inaccessible', 'RecordDamaged', item.cause)];
    if (item.kind !== 'volume' || item.id !== id) continue;
    const problems = await allProblems(shelf.pool, item, paths);
    // A volume that is being deleted has lost its data on purpose.
    if (problems.length === 0 || shelf.items.has(parsed.key)) return problems;
  }
  if (unavailable) return unavailable;
  throw notFound('volume', id);
}

async function allProblems(pool: Pool, volume: Volume, paths?: ExpectedPaths): Promise<Problem[]> {
  const problems = await pool.problemsOf(volume);
  if (problems.every(({ severity }) => severity === 'degraded'))
    problems.push(...(await contentProblems(pool, volume)));
  problems.push(...(await mountProblems(pool, volume, paths)));
  return problems;
}

async function contentProblems(pool: Pool, volume: Volume): Promise<Problem[]> {
  const { filesystem, bytes } = volume.shape;
  if (!filesystem) return [];
  try {
    await using reader = await pool.read(volume);
    if (!(await hasSignature(reader.file, filesystem.type))) {
      return [
        problem('data-loss', 'FilesystemMissing', `its ${filesystem.type} superblock is gone: restore a snapshot`),
      ];
    }
  } catch (error) {
    return [problem('inaccessible', 'ReadFailed', messageOf(error))];
  }
  if (filesystem.grownBytes >= bytes) return [];
  return [problem('degraded', 'ExpansionUnfinished', 'its filesystem will grow when its pod next starts')];
}

async function mountProblems(pool: Pool, volume: Volume, paths?: ExpectedPaths): Promise<Problem[]> {
  const problems: Problem[] = [];
  if (!paths && !(await pool.attached(keyOf(volume.id)))) return problems;
  const presence = await presenceOf(pool, keyOf(volume.id));
  if (paths?.staging && !presence.ownAt(stagedPath(volume, await tablePath(paths.staging)))) {
    problems.push(problem('inaccessible', 'NotStaged', `it is not mounted at ${quote(paths.staging)}`));
  }
  if (paths?.target && !presence.ownAt(await tablePath(paths.target))) {
    problems.push(problem('inaccessible', 'NotPublished', `it is not mounted at ${quote(paths.target)}`));
  }
  const { filesystem } = volume.shape;
  const [mount] = presence.mounts;
  if (!filesystem || !presence.device || !mount) return problems;

  if (await hasShutDown(mount)) {
    problems.push(
      problem('inaccessible', 'FilesystemShutDown', 'its filesystem stopped after an error: restart its pod'),
    );
  } else if (presence.mounts.some(isForcedReadOnly)) {
    problems.push(problem('degraded', 'FilesystemReadOnly', 'its filesystem has turned read-only: see the kernel log'));
  }
  const errors = await filesystems[filesystem.type].errorCount?.(presence.device);
  if (errors) problems.push(problem('degraded', 'FilesystemErrors', `the kernel has counted ${errors} errors on it`));
  return problems;
}

function isForcedReadOnly({ options, filesystemOptions }: Mount): boolean {
  return options.includes('rw') && filesystemOptions.some((option) => option === 'ro' || option === 'emergency_ro');
}

async function hasShutDown(mount: Mount): Promise<boolean> {
  if (mount.filesystemOptions.includes('shutdown')) return true;
  return await lstat(mount.path).then(
    () => false,
    (error: unknown) => hasCode(error, 'EIO'),
  );
}
