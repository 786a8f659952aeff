import { setTimeout as sleep } from 'node:timers/promises';
import { GiB } from '../dist/common/bytes.js';
import { sh } from '../test/support/shell.js';
import { driverOnBareDisk, interleaved, memoryMiB, timed } from './measure.js';

const BATCH = 10;
let names = 0;

export async function lifecycle(driver, type) {
  await driver.destroy(await driver.use(`bench-${names++}`, { type, size: GiB }));
}

/** The mean of a few lifecycles in a row. */
export async function batch(driver, type) {
  const ms = await timed(async () => {
    for (let round = 0; round < BATCH; round++) await lifecycle(driver, type);
  });
  return ms / BATCH;
}

export async function* lifecycles(world) {
  const driver = await driverOnBareDisk(world);
  await sleep(2000);
  yield { work: 'Idle memory', unit: 'MiB', value: memoryMiB(driver), against: 'the limit', baseline: 80, target: 1 };

  const directory = world.newPath('stock');
  const stock = async () => Number(await sh('bench/stock-lifecycle.sh', directory, BATCH)) / 1000;
  const [value, baseline] = await interleaved(15, [() => batch(driver, 'ext4'), stock]);
  yield { work: 'ext4 lifecycle', unit: 'ms', value, against: 'stock commands', baseline, target: 1 };
}
