import { access } from 'node:fs/promises';
import type { Registration } from '../kubernetes/registration.js';
import type { Storage } from '../storage/storage.js';
import type { Pages } from './http.js';

export function healthPages(storage: Storage, sockets: readonly string[], registration: Registration): Pages {
  return {
    // Only what a restart would mend.
    async '/healthz'() {
      await Promise.all(sockets.map((socket) => access(socket)));
      return 'ok';
    },

    async '/readyz'() {
      if (registration.refusal) throw new Error(registration.refusal);
      const troubles = await Promise.all(storage.catalog.shelves.map((shelf) => shelf.trouble()));
      if (!troubles.includes(undefined)) throw new Error(troubles.map((trouble) => trouble?.message).join('; '));
      return 'ok';
    },
  };
}
