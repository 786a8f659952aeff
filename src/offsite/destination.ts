import { Failure, messageOf } from '../common/errors.js';
import { log } from '../common/log.js';
import { readTextFile } from '../common/text-file.js';
import type { KnownPlaces } from '../linux/known-places.js';
import { loadZstd } from '../linux/zstd.js';
import { credentialsIn } from './credentials.js';
import { DirectoryStore } from './directory-store.js';
import { ROOT } from './folder.js';
import { readKey, type MasterKey } from './keys.js';
import type { S3Settings } from './s3-store.js';
import { Session } from './session.js';
import type { Secrets, StoreOpener } from './store.js';
import { Throttle } from './throttle.js';

export type Location = { readonly directory: string } | Pick<S3Settings, 'bucket' | 'prefix'>;

export interface DestinationSettings extends Omit<S3Settings, 'bucket' | 'prefix'> {
  readonly name: string;
  readonly url: Location;
  readonly keyFile?: string;
  /** Bytes a second, up and down together. */
  readonly bandwidth?: bigint;
  readonly timeoutMs: number;
}

/** Tries for each request: about a minute's worth for work in the background, and few while a caller waits. */
const TRIES = { patient: 11, quick: 3 };

const LARGEST_CA_FILE_BYTES = 1 << 20;

/** A store as the config names it. */
export class Destination {
  private readonly throttle: Throttle;
  private opener: StoreOpener | undefined;
  private key: MasterKey | undefined;

  constructor(
    readonly settings: DestinationSettings,
    private readonly places: KnownPlaces,
  ) {
    this.throttle = new Throttle(settings.bandwidth);
  }

  get name(): string {
    return this.settings.name;
  }

  /** Whether these secrets, and not the driver's own credentials, would open it. */
  takes(secrets: Secrets): boolean {
    return 'bucket' in this.settings.url && credentialsIn(secrets) !== undefined;
  }

  /** Refuses a bad key or certificate file at the start, and notes which mount a directory is on while it is there. */
  async prepare(): Promise<void> {
    const { url, caFile } = this.settings;
    loadZstd();
    await this.loadKey();
    if (caFile && !(await readTextFile(caFile, LARGEST_CA_FILE_BYTES)).includes('-----BEGIN CERTIFICATE-----')) {
      throw new Failure('invalid', `${caFile} holds no PEM certificate`);
    }
    if ('bucket' in url) return;
    // Not awaited: a hung mount must not keep volumes from being served.
    this.open({}, 'quick')
      .then((session) => session.names(ROOT))
      .catch((error: unknown) => log.warn(messageOf(error)));
  }

  private async loadKey(): Promise<MasterKey | undefined> {
    const { keyFile } = this.settings;
    return keyFile === undefined ? undefined : (this.key ??= await readKey(keyFile));
  }

  async open(secrets: Secrets, pace: keyof typeof TRIES, signal = new AbortController().signal): Promise<Session> {
    const { name: storeName, timeoutMs } = this.settings;
    const opener = this.opener ?? (await this.newOpener());
    const store = await (this.opener ??= opener)(secrets);
    const key = await this.loadKey();
    return new Session(store, { storeName, key, timeoutMs, tries: TRIES[pace], throttle: this.throttle, signal });
  }

  private async newOpener(): Promise<StoreOpener> {
    const { url } = this.settings;
    // The SDK is large, and most nodes never need it.
    if ('bucket' in url) return (await import('./s3-store.js')).s3Opener({ ...this.settings, ...url });
    const store = new DirectoryStore(url.directory, this.places);
    return () => Promise.resolve(store);
  }
}
