import * as z from 'zod';
import { FILESYSTEM_TYPES } from '../common/shape.js';
import { absolutePath, parseDurationMs, ratio, reserve, section, value, word } from './values.js';

export const DATA_DIRECTORY = '/var/lib/cairn';

const anyPool = {
  filesystem: word(FILESYSTEM_TYPES)
    .prefault('xfs')
    .describe('For classes that name none: `xfs` (default), `ext4` or `btrfs`'),
  freezeTimeout: value(parseDurationMs)
    .prefault('30s')
    .describe('The longest that a snapshot or clone made by copying may stall a volume. Default: `30s`'),
};

export const loopPool = section({
  type: z.literal('loop').describe('`loop` (default)'),
  path: absolutePath.describe('A directory that exists. Directories under `/var/lib/cairn` are made as needed'),
  reserve: reserve
    .optional()
    .describe(
      'Space to leave free: a size, a percentage of the disk, or `0`. Default: 16% on the root or kubelet filesystem; elsewhere 1%, at most 1Gi',
    ),
  overcommit: ratio
    .prefault('10')
    .describe('Thin volumes may be promised this many times the free space. Default: `10`'),
  ...anyPool,
});

const pool = z.preprocess(
  (given) => {
    if (typeof given !== 'object' || given === null) return given;
    const { type = 'loop' } = given as { type?: unknown };
    return { ...given, type: typeof type === 'string' ? type.trim().toLowerCase() : type };
  },
  z.discriminatedUnion('type', [loopPool], { error: 'must be a pool of type loop' }),
);

export type PoolConfig = z.output<typeof pool>;

export function placeOf(given: PoolConfig): string {
  return given.path;
}

const named = <Value extends z.ZodType>(each: Value): z.ZodRecord<z.ZodString, Value> =>
  z.record(z.string().regex(/^[A-Za-z0-9][\w.-]{0,62}$/), each, {
    error: (issue) =>
      issue.code === 'invalid_key'
        ? 'a name has up to 63 letters, digits, dots, dashes and underscores'
        : 'must be a mapping of names to settings',
  });

export const configSchema = section({
  pools: named(pool)
    .superRefine((pools, context) => {
      const places = Object.values(pools).map(placeOf);
      const twin = Object.keys(pools).find((_, index) => places.indexOf(places[index] ?? '') < index);
      if (twin) context.addIssue({ code: 'custom', path: [twin], message: 'another pool is in the same place' });
    })
    .prefault({ default: { path: `${DATA_DIRECTORY}/default` } })
    .describe('Where volumes live, by name. Default: one loop pool, `default`, in `/var/lib/cairn/default`'),
});

export type Config = z.output<typeof configSchema>;

/** For the generated reference. */
export const SECTIONS = { 'Top level': configSchema, 'A loop pool': loopPool };
