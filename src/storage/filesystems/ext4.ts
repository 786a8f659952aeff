import { readFile, statfs } from 'node:fs/promises';
import { ignoring } from '../../common/errors.js';
import { ioctl } from '../../linux/libc.js';
import { run } from '../../linux/run.js';
import { ext4Layout } from './ext4-layout.js';
import type { Filesystem } from './filesystem.js';

const EXT4_IOC_RESIZE_FS = 0x40086610;
const FSCK_CLEAN_OR_MENDED = [0, 1];
const OFFLINE_TIMEOUT_MS = 60 * 60_000;

export const ext4: Filesystem = {
  layout: ext4Layout,
  commands: ['mkfs.ext4', 'e2fsck', 'resize2fs'],
  package: 'e2fsprogs',
  signature: { offset: 1080, bytes: Buffer.from([0x53, 0xef]) },

  async grow(root, bytes) {
    const { bsize } = await statfs(`/proc/self/fd/${root.fd}`, { bigint: true });
    const blocks = Buffer.alloc(8);
    blocks.writeBigUInt64LE(bytes / bsize);
    await ioctl(root.fd, EXT4_IOC_RESIZE_FS, blocks);
  },

  // Growing it while mounted takes CAP_SYS_RESOURCE, which sandboxes withhold.
  async growUnmounted(device) {
    await run('e2fsck', ['-f', '-p', device.path], { accept: FSCK_CLEAN_OR_MENDED, timeoutMs: OFFLINE_TIMEOUT_MS });
    await run('resize2fs', [device.path], { timeoutMs: OFFLINE_TIMEOUT_MS });
  },

  async errorCount(device) {
    return Number((await readFile(`/sys/fs/ext4/${device.name}/errors_count`, 'utf8').catch(ignoring('ENOENT'))) ?? 0);
  },
};
