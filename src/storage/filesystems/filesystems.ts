import type { FilesystemType } from '../../common/shape.js';
import { btrfs } from './btrfs.js';
import { ext4 } from './ext4.js';
import type { Filesystem } from './filesystem.js';
import { xfs } from './xfs.js';

export const filesystems: Readonly<Record<FilesystemType, Filesystem>> = { ext4, xfs, btrfs };
