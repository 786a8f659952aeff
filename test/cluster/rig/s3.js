import { mkdir } from 'node:fs/promises';
import path from 'node:path';
import { until } from './run.js';

const HOST = '10.97.0.1';
const PORT = 7070;

/**
 * Starts an S3 server with one bucket, which pods, nodes and `cluster.run` reach at `endpoint`. The objects are plain
 * files in `directory`, and are still there after `stop` and another start.
 */
export async function startS3(cluster, bucket = 'cairn') {
  const root = path.join(cluster.directory, 's3');
  const directory = path.join(root, bucket);
  const keys = { accessKeyId: 'dummy-access-key', secretAccessKey: 'dummy-secret-key' };
  await mkdir(directory, { recursive: true });

  await cluster.startDaemon('s3', ['versitygw', '--port', `${HOST}:${PORT}`, 'posix', root], {
    env: { ROOT_ACCESS_KEY: keys.accessKeyId, ROOT_SECRET_KEY: keys.secretAccessKey },
  });
  await until('the S3 server', () => cluster.run(['ss', '--listening', '--tcp', '--no-header', `sport = ${PORT}`]));

  const stop = () => cluster.stopDaemon('s3');
  return { endpoint: `http://${HOST}:${PORT}`, region: 'us-east-1', bucket, ...keys, directory, stop };
}
