import { totalLength } from '../common/ranges.js';
import { copyRanges } from '../linux/copy.js';
import type { Origin, Pool, Stillness } from './pool.js';
import type { Item } from './records.js';
import { stillnessOf } from './stillness.js';

/** A volume or snapshot of this node as the origin of a copy. The caller holds its lock. */
export async function localOrigin(
  pool: Pool,
  item: Item,
  adapt = (own: Stillness) => own,
): Promise<Origin & AsyncDisposable> {
  const own = await stillnessOf(pool, item);
  const stillness = adapt(own);
  return {
    local: { pool, item, stillness },
    async dataBytes() {
      await stillness.flush();
      await using reader = await pool.read(item);
      return BigInt(totalLength(await reader.written()));
    },
    async copyTo(target, wipe) {
      await using reader = await pool.read(item);
      let attempts = 0;
      await stillness.copy(async (signal) => {
        if (attempts++ > 0) await wipe();
        await copyRanges(reader.file, target, await reader.written(), signal);
      });
    },
    [Symbol.asyncDispose]: () => own[Symbol.asyncDispose](),
  };
}
