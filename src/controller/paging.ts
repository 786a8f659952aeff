import { Failure, quote } from '../common/errors.js';
import { parseId } from '../common/ids.js';

export interface PageRequest {
  readonly maxEntries: number;
  readonly startingToken: string;
}

const TOKEN_PREFIX = 'after:';

/** A token names the last id that was returned, so it stays good while items come and go. */
export function page<Entry extends { readonly id: string }>(
  all: readonly Entry[],
  { maxEntries, startingToken }: PageRequest,
): { entries: Entry[]; nextToken: string } {
  if (maxEntries < 0) throw new Failure('invalid', 'max_entries must not be negative');
  const after = startingToken.slice(TOKEN_PREFIX.length);
  if (startingToken && !(startingToken.startsWith(TOKEN_PREFIX) && parseId(after))) {
    throw new Failure('try-again', `${quote(startingToken)} is not a token of this driver: list from the start`);
  }
  const rest = all.filter(({ id }) => id > after).sort((a, b) => (a.id < b.id ? -1 : 1));
  const entries = maxEntries > 0 ? rest.slice(0, maxEntries) : rest;
  const last = entries.at(-1);
  return { entries, nextToken: last && entries.length < rest.length ? TOKEN_PREFIX + last.id : '' };
}
