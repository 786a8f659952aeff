import { expect } from 'chai';
import fc from 'fast-check';
import { GiB, MiB } from '../../dist/common/bytes.js';
import { btrfsLayout } from '../../dist/storage/filesystems/btrfs-layout.js';
import { ext4Layout } from '../../dist/storage/filesystems/ext4-layout.js';
import { BLOCK_BYTES, isAtLeast, takeFlag } from '../../dist/storage/filesystems/layout.js';
import { xfsLayout } from '../../dist/storage/filesystems/xfs-layout.js';

/** Whole blocks up to 64 TiB, in every order of magnitude. */
const sizes = fc
  .integer({ min: 0, max: 34 })
  .chain((bits) => fc.bigInt(0n, 1n << BigInt(bits)))
  .map((blocks) => blocks * BLOCK_BYTES);

describe('filesystem layouts', () => {
  for (const [type, layout] of Object.entries({ ext4: ext4Layout, xfs: xfsLayout, btrfs: btrfsLayout })) {
    describe(type, () => {
      it('has a minimum of whole MiB that holds something', () => {
        expect(layout.minimumBytes % MiB).to.equal(0n);
        expect(layout.usableBytes(layout.minimumBytes, layout.minimumBytes) > 0n).to.equal(true);
      });

      it('offers between nothing and the whole device', () => {
        const isInRange = (formatted, growth) => {
          const usable = layout.usableBytes(formatted + growth, formatted);
          return usable >= 0n && usable <= formatted + growth;
        };
        fc.assert(fc.property(sizes, sizes, isInRange), { numRuns: 2000 });
      });

      it('never offers less on a larger device, fresh or grown', () => {
        const isMonotone = (formatted, growth, step) =>
          layout.usableBytes(formatted + step, formatted + step) >= layout.usableBytes(formatted, formatted) &&
          layout.usableBytes(formatted + growth + step, formatted) >= layout.usableBytes(formatted + growth, formatted);
        fc.assert(fc.property(sizes, sizes, sizes, isMonotone), { numRuns: 2000 });
      });

      it('has no dip at any block of the first 2 GiB', () => {
        for (let bytes = 0n, before = 0n; bytes <= 2n * GiB; bytes += BLOCK_BYTES) {
          const usable = layout.usableBytes(bytes, bytes);
          if (usable < before) expect.fail(`dips at ${bytes}`);
          before = usable;
        }
      });
    });
  }

  it('compares versions as numbers, and takes an unreadable one for new', () => {
    expect(isAtLeast('mkfs.xfs version 6.9.0', 6, 10)).to.equal(false);
    expect(isAtLeast('mkfs.xfs version 6.10.1', 6, 10)).to.equal(true);
    expect(isAtLeast('mkfs.btrfs, part of btrfs-progs v7.0', 6, 3)).to.equal(true);
    expect(isAtLeast('mke2fs 1.46.5 (30-Dec-2021)', 1, 47)).to.equal(false);
    expect(isAtLeast('', 1, 47)).to.equal(true);
  });

  it('finds a flag in both spellings, and leaves one with no value for mkfs to refuse', () => {
    expect(takeFlag(['-Ea,b', '-q', '-E', 'c', '-E'], '-E')).to.eql({ values: ['a', 'b', 'c'], others: ['-q', '-E'] });
  });

  describe('mkfs arguments', () => {
    const valuesOf = (layout, flag, userOptions, version = '') =>
      takeFlag(layout.mkfsArguments(GiB, userOptions, version), flag).values;

    it("merges ext4's extended options into one, with the user's last", () => {
      const words = ext4Layout.mkfsArguments(GiB, ['-E', 'stride=4'], '');
      expect(words.filter((word) => word === '-E')).to.have.length(1);
      expect(words[words.indexOf('-E') + 1]).to.match(/^nodiscard,.*,stride=4$/);
    });

    for (const [layout, flag, value, without, from] of [
      [ext4Layout, '-E', 'assume_storage_prezeroed=1', '1.46.5', '1.47.0'],
      [xfsLayout, '-i', 'nrext64=0', '5.13.0', '6.1.0'],
      [xfsLayout, '-i', 'exchange=0', '6.6.0', '6.13.0'],
      [xfsLayout, '-n', 'parent=0', '6.6.0', '6.13.0'],
      [xfsLayout, '-m', 'metadir=0', '6.12.0', '6.13.0'],
      [btrfsLayout, '-O', '^block-group-tree', 'v6.2', 'v6.6.3'],
    ]) {
      it(`passes ${value} to ${from} but not to ${without}`, () => {
        expect(valuesOf(layout, flag, [], from)).to.include(value);
        expect(valuesOf(layout, flag, [], without)).not.to.include(value);
      });
    }

    it('drops the XFS settings that the user repeats or contradicts, and no others', () => {
      expect(valuesOf(xfsLayout, '-d', ['-d', 'agcount=8,su=64k,sw=2'])).to.eql(['agcount=8', 'su=64k', 'sw=2']);
      expect(valuesOf(xfsLayout, '-i', ['-isize=1024']))
        .to.include('size=1024')
        .and.not.include('size=512');
      expect(valuesOf(xfsLayout, '-b', ['-isize=1024'])).to.eql(['size=4096']);
    });

    it('leaves all but the sector size to an XFS configuration file', () => {
      expect(xfsLayout.mkfsArguments(GiB, ['-c', 'options=f'], '').join(' ')).to.equal(
        '-q -K -s size=4096 -c options=f',
      );
    });
  });
});
