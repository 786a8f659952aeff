import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { messageOf } from '../common/errors.js';

export interface Address {
  readonly host?: string;
  readonly port: number;
}

/** Each gives its text, or throws to answer 503. */
export type Pages = Readonly<Record<string, () => Promise<string>>>;

export function parseAddress(text: string): Address {
  const [, host, port] = /^(?:\[?(.*?)\]?:)?(\d{1,5})$/.exec(text) ?? [];
  if (!port || Number(port) > 65535) throw new Error('it must look like :9808 or 127.0.0.1:9808');
  return { host: host === '' ? undefined : host, port: Number(port) };
}

export async function serveHttp(address: Address, pages: Pages): Promise<Server> {
  const server = createServer(({ url = '' }, response) => {
    const page = new Map(Object.entries(pages)).get(url.replace(/\?.*/, ''));
    const answer = (status: number, text: string): void =>
      void response
        .writeHead(status, { 'content-type': 'text/plain; version=0.0.4; charset=utf-8' })
        .end(`${text.trimEnd()}\n`);
    if (!page) {
      answer(404, `try ${Object.keys(pages).join(', ')}`);
      return;
    }
    page().then(
      (text) => answer(200, text),
      (error: unknown) => answer(503, messageOf(error)),
    );
  });
  await once(server.listen(address), 'listening');
  return server;
}
