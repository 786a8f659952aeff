// A thread that writes and flushes a page every millisecond, and reports its slowest write when told to stop.
import { closeSync, fdatasyncSync, openSync, writeSync } from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';

const fd = openSync(workerData.file, 'w');
const page = Buffer.alloc(4096, 1);

function write() {
  const started = performance.now();
  writeSync(fd, page, 0, page.length, 0);
  fdatasyncSync(fd);
  return performance.now() - started;
}

write();
parentPort.postMessage('writing');
let slowest = 0;
while (Atomics.wait(workerData.stop, 0, 0, 1) === 'timed-out') slowest = Math.max(slowest, write());
closeSync(fd);
parentPort.postMessage(slowest);
