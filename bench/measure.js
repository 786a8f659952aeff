import { mkdirSync, readFileSync } from 'node:fs';

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return sorted[Math.floor(sorted.length / 2)];
}

/** Milliseconds that `work` took. */
export async function timed(work) {
  const started = performance.now();
  await work();
  return performance.now() - started;
}

/** Runs the contenders in turn, round after round, so that noise falls on all alike. Each gives one figure a round. */
export async function interleaved(rounds, contenders) {
  const figures = contenders.map(() => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, contender] of contenders.entries()) figures[index].push(await contender());
  }
  return figures.map(median);
}

export function memoryMiB({ process: { pid } }, field = 'VmRSS') {
  return Number(new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024;
}

/** A driver whose pool is a directory on the machine's own disk, as the baselines' files are. */
export function driverOnBareDisk(world, config, nodeId) {
  const path = world.newPath('pool');
  mkdirSync(path);
  return world.driver({ pools: { default: { path, config: { path, reserve: 0 } } }, config, nodeId }).start();
}
