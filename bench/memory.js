import { setTimeout as sleep } from 'node:timers/promises';
import { lifecycle } from './lifecycle.js';
import { driverOnBareDisk, median, memoryMiB } from './measure.js';

const TYPES = ['block', 'ext4', 'block', 'xfs'];

export async function* memory(world) {
  const driver = await driverOnBareDisk(world);
  await sleep(2000);
  yield { work: 'Idle memory', unit: 'MiB', value: memoryMiB(driver), against: 'limit', baseline: 70, atMost: 1 };

  const samples = [];
  for (let round = 0; round < 10_000; round++) {
    await lifecycle(driver, TYPES[round % TYPES.length]);
    samples.push(memoryMiB(driver));
    driver.log = '';
  }
  // The first rounds grow the heap to its working size.
  const [baseline, value] = [samples.slice(2000, 3000), samples.slice(-1000)].map(median);
  yield { work: 'Memory after 10,000 lifecycles', unit: 'MiB', value, against: 'after 3,000', baseline, atMost: 1.05 };
}
