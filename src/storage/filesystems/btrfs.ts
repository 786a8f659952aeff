import { readdir, readFile } from 'node:fs/promises';
import { ignoring } from '../../common/errors.js';
import { readFully } from '../../linux/copy.js';
import { alignedBuffer, ioctl } from '../../linux/libc.js';
import { run } from '../../linux/run.js';
import { btrfsLayout } from './btrfs-layout.js';
import type { Filesystem } from './filesystem.js';

const BTRFS_IOC_RESIZE = 0x50009403;
const SUPERBLOCK = { offset: 65536, bytes: 4096, magic: 64, logRoot: 96 };
const SYSFS = '/sys/fs/btrfs';

export const btrfs: Filesystem = {
  layout: btrfsLayout,
  commands: ['mkfs.btrfs', 'btrfstune'],
  package: 'btrfs-progs',
  signature: { offset: SUPERBLOCK.offset + SUPERBLOCK.magic, bytes: Buffer.from('_BHRfS_M') },

  async grow(root) {
    const request = Buffer.alloc(4096);
    request.write('max', 8);
    await ioctl(root.fd, BTRFS_IOC_RESIZE, request);
  },

  // The kernel takes two devices with one id for parts of one filesystem.
  identity: {
    async hasUnreplayedLog(file) {
      const superblock = alignedBuffer(SUPERBLOCK.bytes);
      await readFully(file, superblock, SUPERBLOCK.offset);
      return superblock.readBigUInt64LE(SUPERBLOCK.logRoot) !== 0n;
    },
    async renew(path) {
      await run('btrfstune', ['-m', path]);
    },
  },

  async errorCount(device) {
    for (const id of await readdir(SYSFS)) {
      const members = await readdir(`${SYSFS}/${id}/devices`).catch(ignoring('ENOENT', 'ENOTDIR'));
      if (!members?.includes(device.name)) continue;
      const counters = await readFile(`${SYSFS}/${id}/devinfo/1/error_stats`, 'utf8');
      return (counters.match(/\d+/g) ?? []).reduce((sum, count) => sum + Number(count), 0);
    }
    return 0;
  },
};
