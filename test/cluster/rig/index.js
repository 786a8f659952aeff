export { Cluster } from './cluster.js';
export { BASE_IMAGE, BUSYBOX_IMAGE, stockImage } from './images.js';
export { until } from './run.js';
export { startS3 } from './s3.js';
export { installSnapshotController } from './snapshots.js';
