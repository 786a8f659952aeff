import type { FileHandle } from 'node:fs/promises';
import { ignoring } from '../common/errors.js';
import { normalize, type ByteRange } from '../common/ranges.js';
import { bind, ioctl } from './libc.js';

export interface Extent extends ByteRange {
  /** Where it lies on the disk; `undefined` when the filesystem can't say byte for byte. */
  readonly physical: number | undefined;
  /** False for blocks that are held but read as zeros. */
  readonly written: boolean;
  readonly shared: boolean;
}

const lseek = bind('lseek', 'int64_t', ['int', 'int64_t', 'int']);
const SEEK_DATA = 3;
const SEEK_HOLE = 4;

const FS_IOC_FIEMAP = 0xc020660b;
const HEADER_BYTES = 32;
const EXTENT_BYTES = 56;
const FLUSH_FIRST = 1;
const LAST = 0x1;
const NO_PLAIN_ADDRESS = 0x2 | 0x4 | 0x8 | 0x100; // unknown, delayed, compressed, unaligned
const UNWRITTEN = 0x800;
const SHARED = 0x2000;

/** A file's extents, in order. `flush` writes cached data first; without it, fresh writes may show as unwritten. */
export async function extentsOf(file: FileHandle, flush: boolean): Promise<Extent[]> {
  return (await mapExtents(file, flush).catch(ignoring('ENOTSUP'))) ?? seekExtents(file);
}

export async function writtenRanges(file: FileHandle): Promise<ByteRange[]> {
  return normalize((await extentsOf(file, true)).filter((extent) => extent.written));
}

async function mapExtents(file: FileHandle, flush: boolean): Promise<Extent[]> {
  const extents: Extent[] = [];
  for (let start = 0, batch = 64; ; batch = 4096) {
    const map = Buffer.alloc(HEADER_BYTES + batch * EXTENT_BYTES);
    map.writeBigUInt64LE(BigInt(start), 0);
    map.writeBigInt64LE(-1n, 8);
    map.writeUInt32LE(flush ? FLUSH_FIRST : 0, 16);
    map.writeUInt32LE(batch, 24);
    await ioctl(file.fd, FS_IOC_FIEMAP, map);
    const found = map.readUInt32LE(20);
    if (found === 0) return extents;
    for (let at = HEADER_BYTES; at < HEADER_BYTES + found * EXTENT_BYTES; at += EXTENT_BYTES) {
      const flags = map.readUInt32LE(at + 40);
      const offset = Number(map.readBigUInt64LE(at));
      const length = Number(map.readBigUInt64LE(at + 16));
      const physical = flags & NO_PLAIN_ADDRESS ? undefined : Number(map.readBigUInt64LE(at + 8));
      extents.push({ offset, length, physical, written: !(flags & UNWRITTEN), shared: Boolean(flags & SHARED) });
      if (flags & LAST) return extents;
      start = offset + length;
    }
  }
}

/** For filesystems without extent maps, such as tmpfs and ZFS. */
async function seekExtents(file: FileHandle): Promise<Extent[]> {
  const extents: Extent[] = [];
  for (let end = 0; ;) {
    const offset = await lseek(file.fd, end, SEEK_DATA).catch(ignoring('ENXIO'));
    if (offset === undefined) return extents;
    end = await lseek(file.fd, offset, SEEK_HOLE);
    extents.push({ offset, length: end - offset, physical: undefined, written: true, shared: false });
  }
}
