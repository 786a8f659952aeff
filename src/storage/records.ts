import * as z from 'zod';
import { messageOf } from '../common/errors.js';
import { keyOf, parseId } from '../common/ids.js';
import { ownerSchema, parseStored, shapeSchema } from '../common/shape.js';

export const PROVISIONINGS = ['thick', 'thin'] as const;
export const SIZINGS = ['usable', 'raw'] as const;
export type Provisioning = (typeof PROVISIONINGS)[number];
export type Sizing = (typeof SIZINGS)[number];

export const LARGEST_RECORD_BYTES = 64 * 1024;

const idOf = (kind: string): z.ZodString => z.string().refine((id) => parseId(id)?.kind === kind, `not a ${kind} id`);

const common = {
  version: z.literal(1),
  name: z.string(),
  createdAt: z.iso.datetime(),
  shape: shapeSchema,
  owner: ownerSchema.optional(),
};

const volumeSchema = z.object({
  ...common,
  kind: z.literal('volume'),
  id: idOf('volume'),
  provisioning: z.enum(PROVISIONINGS),
  sizing: z.enum(SIZINGS),
  mkfsOptions: z.array(z.string()),
  /** The id of the snapshot or volume that it was copied from. */
  sourceId: z.string().optional(),
});

const snapshotSchema = z.object({
  ...common,
  kind: z.literal('snapshot'),
  id: idOf('snapshot'),
  sourceId: idOf('volume'),
});

const itemSchema = z.discriminatedUnion('kind', [volumeSchema, snapshotSchema]);

export type Volume = z.output<typeof volumeSchema>;
export type Snapshot = z.output<typeof snapshotSchema>;
export type Item = Volume | Snapshot;

/** Something in a pool whose record can't be read. It is reported and never touched. */
export interface Damaged {
  readonly kind: 'damaged';
  readonly key: string;
  readonly cause: string;
}

/** `read` may throw. One bad record must not keep the others from loading. */
export function loadRecord(key: string, where: string, read: () => string): Item | Damaged {
  try {
    const item = parseStored(itemSchema, read());
    if (keyOf(item.id) !== key) throw new Error(`it belongs to ${item.id}`);
    return item;
  } catch (error) {
    return { kind: 'damaged', key, cause: `the record in ${where} can't be read: ${messageOf(error)}` };
  }
}
