import { createCipheriv, createDecipheriv, createHash, createHmac, randomFillSync } from 'node:crypto';
import { setImmediate as yieldToCalls } from 'node:timers/promises';
import { Failure, quote } from '../common/errors.js';
import { partsOf } from '../common/ids.js';
import type { Session } from './session.js';

// docs/store-format.md describes all of this.
export const ROOT = 'v1';
const MAGIC = 'CRN1';
const NO_KEY = '0'.repeat(16);
const HEADER = { compressed: 4, keyId: 5, nonce: 13, bytes: 25 };
const TAG_BYTES = 16;
export const BODY_OFFSET = HEADER.bytes;
export const ENVELOPE_BYTES = HEADER.bytes + TAG_BYTES;
/** The most that is hashed or encrypted without letting a call in. */
const BURST_BYTES = 1 << 20;
const CIPHER_STEP = 1 << 16;

/** The object can't be read with the key that the store has here. */
export class WrongKey extends Failure {
  constructor(
    readonly keyId: string,
    message: string,
  ) {
    super('wrong-state', message);
  }
}

/** The part of a store that one node writes for one volume: where its objects are, and how they are sealed. */
export class Folder {
  readonly path: string;
  readonly manifests: string;
  readonly uploads: string;
  readonly chunks: string;
  readonly sweepMark: string;
  private readonly keyId: string;
  private readonly keys: { names: Buffer; data: Buffer } | undefined;

  constructor(
    readonly session: Session,
    node: string,
    volumeKey: string,
  ) {
    const { key } = session;
    this.keyId = key?.id ?? NO_KEY;
    this.path = `${ROOT}/${node}/${volumeKey}`;
    this.manifests = `${this.path}/snapshots`;
    this.uploads = `${this.path}/uploads`;
    // Apart for each key, so that a sweep never judges chunks whose manifests it can't read.
    this.chunks = `${this.path}/chunks-${this.keyId}`;
    this.sweepMark = `${this.path}/sweep`;
    this.keys = key && { names: key.derive(`names ${this.path}`), data: key.derive(`data ${this.path}`) };
  }

  static of(session: Session, snapshotId: string): Folder {
    const { node, volumeKey } = partsOf(snapshotId);
    return new Folder(session, node, volumeKey);
  }

  holds(snapshotId: string): boolean {
    const { node, volumeKey } = partsOf(snapshotId);
    return this.path === `${ROOT}/${node}/${volumeKey}`;
  }

  async nameOf(content: Buffer): Promise<Buffer> {
    const hash = this.keys ? createHmac('sha256', this.keys.names) : createHash('sha256');
    for (let at = 0; at < content.length; at += BURST_BYTES) {
      await yieldToCalls();
      hash.update(content.subarray(at, at + BURST_BYTES));
    }
    return hash.digest();
  }

  /** Works in place: `object` has the body at BODY_OFFSET, and room for the envelope around it. */
  async seal(key: string, object: Buffer, compressed: boolean): Promise<void> {
    const [header, body, tag] = partsOfObject(object);
    header.fill(0).write(MAGIC);
    header.writeUInt8(Number(compressed), HEADER.compressed);
    header.write(this.keyId, HEADER.keyId, 'hex');
    tag.fill(0);
    if (!this.keys) return;
    const cipher = createCipheriv('aes-256-gcm', this.keys.data, randomFillSync(header.subarray(HEADER.nonce)));
    cipher.setAAD(Buffer.concat([header, Buffer.from(key)]));
    await transform(body, cipher);
    cipher.final();
    cipher.getAuthTag().copy(tag);
  }

  /** Works in place too. */
  async unseal(key: string, object: Buffer): Promise<{ body: Buffer; compressed: boolean }> {
    if (object.length < ENVELOPE_BYTES || object.toString('latin1', 0, MAGIC.length) !== MAGIC) throw this.damaged(key);
    const [header, body, tag] = partsOfObject(object);
    const keyId = header.toString('hex', HEADER.keyId, HEADER.nonce);
    if (keyId !== this.keyId) {
      const how = keyId === NO_KEY ? 'without a key' : `with ${this.keys ? 'another' : 'a'} key (id ${keyId})`;
      throw new WrongKey(
        keyId,
        `${key} in store ${quote(this.session.storeName)} was written ${how}: check the store's keyFile`,
      );
    }
    if (this.keys) {
      const decipher = createDecipheriv('aes-256-gcm', this.keys.data, header.subarray(HEADER.nonce));
      decipher.setAAD(Buffer.concat([header, Buffer.from(key)])).setAuthTag(tag);
      await transform(body, decipher);
      try {
        decipher.final();
      } catch {
        throw this.damaged(key);
      }
    }
    return { body, compressed: header.readUInt8(HEADER.compressed) !== 0 };
  }

  damaged(key: string, how = 'is damaged'): Failure {
    return new Failure('data-loss', `${key} in store ${quote(this.session.storeName)} ${how}`);
  }
}

function partsOfObject(object: Buffer): [header: Buffer, body: Buffer, tag: Buffer] {
  return [object.subarray(0, HEADER.bytes), object.subarray(HEADER.bytes, -TAG_BYTES), object.subarray(-TAG_BYTES)];
}

/** Each step allocates its result. Small ones are reused by the allocator, where large ones pile up. */
async function transform(body: Buffer, cipher: { update(data: Buffer): Buffer }): Promise<void> {
  for (let at = 0; at < body.length; at += CIPHER_STEP) {
    if (at % BURST_BYTES === 0) await yieldToCalls();
    cipher.update(body.subarray(at, at + CIPHER_STEP)).copy(body, at);
  }
}
