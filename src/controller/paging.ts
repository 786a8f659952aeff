import { Failure, quote } from '../common/errors.js';
import { parseId } from '../common/ids.js';

export interface PageRequest {
  readonly maxEntries: number;
  readonly startingToken: string;
}

const TOKEN_PREFIX = 'after:';

/** A token names the last id that was returned, so it stays good while items come and go. */
export function page<Entry extends { readonly id: string }>(
  sortedById: readonly Entry[],
  { maxEntries, startingToken }: PageRequest,
  isWanted: (entry: Entry) => boolean = () => true,
): { entries: Entry[]; nextToken: string } {
  if (maxEntries < 0) throw new Failure('invalid', 'max_entries must not be negative');
  const after = startingToken.slice(TOKEN_PREFIX.length);
  if (startingToken && !(startingToken.startsWith(TOKEN_PREFIX) && parseId(after))) {
    throw new Failure('try-again', `${quote(startingToken)} is not a token of this driver: list from the start`);
  }
  const entries: Entry[] = [];
  for (let index = indexAfter(sortedById, after); index < sortedById.length; index++) {
    const [entry, last] = [sortedById[index], entries.at(-1)];
    if (!entry || !isWanted(entry)) continue;
    if (last && entries.length === maxEntries) return { entries, nextToken: TOKEN_PREFIX + last.id };
    entries.push(entry);
  }
  return { entries, nextToken: '' };
}

function indexAfter(sorted: readonly { readonly id: string }[], id: string): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((sorted[middle]?.id ?? id) > id) high = middle;
    else low = middle + 1;
  }
  return low;
}
