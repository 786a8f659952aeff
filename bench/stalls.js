import { once } from 'node:events';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { GiB } from '../dist/common/bytes.js';
import { onTestMount } from '../test/support/kernel.js';
import { sh } from '../test/support/shell.js';
import { closedPort } from '../test/support/stores.js';
import { driverOnBareDisk, fio, interleaved, timed } from './measure.js';

/** The longest that a small, flushed write to the volume took while `work` ran. */
async function stall({ path }, work) {
  const stop = new Int32Array(new SharedArrayBuffer(4));
  const writer = new Worker(new URL('steady-writer.js', import.meta.url), {
    workerData: { file: join(path, 'log'), stop },
  });
  await once(writer, 'message');
  await work();
  Atomics.store(stop, 0, 1);
  return (await once(writer, 'message'))[0];
}

async function filledVolume(driver) {
  const volume = await driver.use('source', { type: 'xfs', size: 2n * GiB });
  await fio(volume.data, '--rw=write', '--bs=1M', '--end_fsync=1');
  return volume;
}

/** The stall during a snapshot, which is then deleted. `watch` says how to measure it. */
async function snapshotStall(driver, volume, watch = stall) {
  let snapshot;
  const ms = await watch(volume, async () => (snapshot = await driver.snapshot('timed', volume)));
  await driver.deleteSnapshot(snapshot);
  await sh('sync');
  return ms;
}

async function* withReflinks(world) {
  const driver = await world.start('loop-xfs', { size: '12G' });
  const volume = await filledVolume(driver);
  const ours = () => snapshotStall(driver, volume);
  const [value] = await interleaved(5, [ours]);
  yield { work: 'Stall, reflink pool', unit: 'ms', value, against: 'limit', baseline: 100, atMost: 1 };

  // Overwrites fragment an image only while a snapshot shares its blocks.
  await driver.snapshot('kept', volume);
  await fio(volume.data, '--rw=randwrite', '--bs=4k', '--number_ios=30000', '--end_fsync=1');
  const copy = join(driver.pool.path, 'copy');
  const bare = async () => {
    const script = 'fsfreeze --freeze "$1"; cp --reflink=always "$2" "$3"; fsfreeze --unfreeze "$1"';
    const cut = (root) => sh('sh', '-c', script, 'sh', root, driver.pool.imageOf(volume), copy);
    const ms = await stall(volume, () => onTestMount(volume.path, cut));
    await sh('truncate', '--size=0', copy);
    await sh('sync');
    return ms;
  };
  const [fragmented, baseline] = await interleaved(5, [ours, bare]);
  yield {
    work: 'Stall after 30,000 overwrites',
    unit: 'ms',
    value: fragmented,
    against: 'bare reflink',
    baseline,
    atMost: 0.2,
  };
}

/** An idle volume has no writer to stall, so this takes the time that the driver kept it frozen. */
async function frozenTime(address, work) {
  const seconds = async () =>
    /^cairn_freeze_seconds_total (.*)/m.exec(await (await fetch(`http://${address}/metrics`)).text())[1];
  const before = await seconds();
  await work();
  return ((await seconds()) - before) * 1000;
}

async function* withoutReflinks(world) {
  const address = `127.0.0.1:${await closedPort()}`;
  const driver = await driverOnBareDisk(world, { env: { CAIRN_HTTP: address } });
  const volume = await filledVolume(driver);
  const copy = world.newPath('copy');
  const bare = async () => {
    const ms = await timed(() => sh('dd', `if=${volume.data}`, `of=${copy}`, 'bs=1M', 'iflag=direct'));
    await rm(copy);
    await sleep(200);
    return ms;
  };
  const busy = () => snapshotStall(driver, volume);
  const idle = () => snapshotStall(driver, volume, (_, work) => frozenTime(address, work));
  const [whenBusy, whenIdle, baseline] = await interleaved(5, [busy, idle, bare]);
  yield { work: 'Stall, ext4 pool', unit: 'ms', value: whenBusy, against: 'bare copy', baseline, atMost: 1.2 };
  yield {
    work: 'Freeze of an idle volume, ext4 pool',
    unit: 'ms',
    value: whenIdle,
    against: 'bare copy',
    baseline,
    atMost: 0.05,
  };
}

export async function* stalls(world) {
  yield* withReflinks(world);
  yield* withoutReflinks(world);
}
