import { Failure, quote } from '../common/errors.js';
import { byId, parseId } from '../common/ids.js';
import { unknownName } from '../common/nearest.js';
import type { Role } from '../common/role.js';
import type { Pool } from './pool.js';
import type { Item } from './records.js';
import { Shelf } from './shelf.js';

type Kind = Item['kind'];
type OfKind<K extends Kind> = Extract<Item, { kind: K }>;

export interface Shelved<T extends Item = Item> {
  readonly item: T;
  readonly shelf: Shelf;
}

/** Finds volumes and snapshots across the node's pools. */
export class Catalog {
  readonly shelves: readonly Shelf[];
  /** Kept from one page of a list to the next. */
  private readonly lists = new Map<Kind, { revision: number; items: readonly Item[] }>();

  constructor(pools: readonly Pool[], role: Role) {
    this.shelves = pools.map((pool) => new Shelf(pool, role));
  }

  /** The pool that a class names, or else the default one. */
  findShelf(name: string | undefined): Shelf | undefined {
    if (name === undefined && this.shelves.length === 1) return this.shelves[0];
    return this.shelves.find((shelf) => shelf.name === (name ?? 'default'));
  }

  shelf(name: string | undefined): Shelf {
    const shelf = this.findShelf(name);
    if (shelf) return shelf;
    const names = this.shelves.map((each) => each.name);
    if (name !== undefined) throw new Failure('invalid', unknownName('pool', name, names));
    throw new Failure('invalid', `no pool is named "default": set the parameter "pool" to one of ${names.join(', ')}`);
  }

  /** Looks in the pools that are available. A damaged record is an error, as nobody can say what it was. */
  async withKey<K extends Kind>(kind: K, key: string): Promise<Shelved<OfKind<K>> | undefined> {
    for (const shelf of this.shelves) {
      const trouble = await shelf.trouble();
      const item = shelf.items.get(key);
      if (!item) continue;
      if (trouble) throw trouble;
      if (item.kind === 'damaged') throw new Failure('data-loss', item.cause);
      if (isOfKind(item, kind)) return { item, shelf };
    }
    return undefined;
  }

  /** `undefined` means that it surely isn't on this node: while a pool is unavailable, that is an error instead. */
  async find<K extends Kind>(kind: K, id: string): Promise<Shelved<OfKind<K>> | undefined> {
    const parsed = parseId(id);
    if (parsed?.kind !== kind) return undefined;
    const found = await this.withKey(kind, parsed.key);
    if (found) return found.item.id === id ? found : undefined;
    await this.ensureAllOpen();
    return undefined;
  }

  async get<K extends Kind>(kind: K, id: string): Promise<Shelved<OfKind<K>>> {
    const found = await this.find(kind, id);
    if (!found) throw notFound(kind, id);
    return found;
  }

  /** Sorted by id. Refuses while a pool is unavailable, since a short list would pass its items off as deleted. */
  async list<K extends Kind>(kind: K): Promise<readonly OfKind<K>[]> {
    await this.ensureAllOpen();
    const revision = this.shelves.reduce((sum, shelf) => sum + shelf.revision, 0);
    let list = this.lists.get(kind);
    if (list?.revision !== revision) {
      const items = this.known(kind).map(({ item }) => item);
      this.lists.set(kind, (list = { revision, items: items.sort(byId) }));
    }
    return list.items as readonly OfKind<K>[];
  }

  /** What the pools held when they were last seen. */
  known<K extends Kind>(kind: K): Shelved<OfKind<K>>[] {
    const found: Shelved<OfKind<K>>[] = [];
    for (const shelf of this.shelves) {
      for (const item of shelf.items.values()) if (isOfKind(item, kind)) found.push({ item, shelf });
    }
    return found;
  }

  async ensureAllOpen(): Promise<void> {
    for (const shelf of this.shelves) await shelf.ensureOpen();
  }
}

export function notFound(kind: Kind, id: string): Failure {
  return new Failure('not-found', `${kind} ${quote(id)} does not exist on this node`);
}

function isOfKind<K extends Kind>(item: { kind: string }, kind: K): item is OfKind<K> {
  return item.kind === kind;
}
