import path from 'node:path';
import { cache, project, rig } from './paths.js';
import { run } from './run.js';

/** Stands in for node:24-trixie-slim, which can't be pulled. */
export const BASE_IMAGE = 'localhost/cairn-base:latest';
export const BUSYBOX_IMAGE = 'docker.io/library/busybox:latest';

/** Resolves to the archive of `pause`, `busybox`, `agnhost` or a sidecar such as `csi-resizer`, built if need be. */
export async function stockImage(name) {
  await run([rig('images.sh'), 'stock', name]);
  return path.join(cache, 'images', `${name}.tar`);
}

/** Builds a Dockerfile into `archive`, as `name`. Steps whose inputs are unchanged come from the cache. */
export async function buildImage({ name, archive, context = project, buildArgs = {} }) {
  const options = Object.entries(buildArgs).map(([key, value]) => `--build-arg=${key}=${value}`);
  await run([rig('images.sh'), 'build', name, archive, ...options, context]);
}
