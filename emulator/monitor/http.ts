/** The monitor's door: loopback only, a token, and no way in for another site's page. */
import { randomBytes, timingSafeEqual } from 'node:crypto';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer, type IncomingMessage, type ServerResponse, STATUS_CODES } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Duplex } from 'node:stream';
import { InputError, messageOf } from '../../devices/core/errors.js';
import { packagePath } from '../util/paths.js';

const MAX_CONNECTIONS = 128;
const REQUESTS_A_SECOND = 500;
const REQUEST_TIMEOUT_MS = 10_000;
/** Any port, since a tunnel may forward another one. A name that DNS could point here is refused. */
const LOOPBACK = /^(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?$/i;

const PAGE_FILES = new Map([
  ['/', ['index.html', 'text/html; charset=utf-8']],
  ['/page.js', ['page.js', 'text/javascript; charset=utf-8']],
  ['/page.css', ['page.css', 'text/css; charset=utf-8']],
  ['/icon.svg', ['icon.svg', 'image/svg+xml']],
]);

const HEADERS = new Map([
  [
    'Content-Security-Policy',
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
      "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  ],
  ['Cache-Control', 'no-store'],
  ['Cross-Origin-Resource-Policy', 'same-origin'],
  ['Referrer-Policy', 'no-referrer'],
  ['X-Content-Type-Options', 'nosniff'],
]);

export interface HttpOptions {
  /** 0 picks a free one. */
  readonly port: number;
  /** What answers a GET beside the page's own files, by path. */
  readonly files?: Readonly<Record<string, (response: ServerResponse) => void>>;
  /** Takes a request for a WebSocket that has passed the checks. */
  upgrade?(request: IncomingMessage, socket: Duplex, head: Buffer): void;
}

export interface HttpServer {
  /** With its token. */
  readonly url: string;
  close(): void;
}

type Refusal = readonly [status: number, reason: string];

/** The path that a request may have, or why it may have none. */
function admit({ headers, url = '', method }: IncomingMessage, token: string): string | Refusal {
  const { host = '', origin } = headers;
  if (!LOOPBACK.test(host)) return [403, 'The monitor answers only under the names 127.0.0.1 and localhost.'];
  if (origin !== undefined && origin.toLowerCase() !== `http://${host.toLowerCase()}`) {
    return [403, "The monitor does not answer another site's page."];
  }
  const [path, query] = url.split('?');
  const [given, wanted] = [new URLSearchParams(query).get('token') ?? '', token].map((text) => Buffer.from(text));
  if (given.length !== wanted.length || !timingSafeEqual(given, wanted)) {
    return [401, 'The token is missing or wrong. Use the whole address that iommulab printed: each run has a new one.'];
  }
  return method === 'GET' || method === 'HEAD' ? path : [405, 'The monitor takes GET alone.'];
}

/** As `admit`, with a limit of rate. Only requests with the token count, so that a stranger cannot use it up. */
function doorFor(token: string): (request: IncomingMessage) => string | Refusal {
  let [second, count] = [0, 0];
  return (request) => {
    const path = admit(request, token);
    if (typeof path !== 'string') return path;
    const now = Math.floor(performance.now() / 1000);
    [second, count] = [now, now === second ? count + 1 : 1];
    return count <= REQUESTS_A_SECOND ? path : [429, `The monitor takes ${REQUESTS_A_SECOND} HTTP requests a second.`];
  };
}

function refuse(response: ServerResponse, [status, reason]: Refusal): void {
  response.writeHead(status, { 'Content-Type': 'text/plain; charset=utf-8', Connection: 'close' }).end(`${reason}\n`);
}

export function refuseUpgrade(socket: Duplex, [status, reason]: Refusal): void {
  const headers = `Connection: close\r\nContent-Type: text/plain\r\nContent-Length: ${reason.length + 1}`;
  socket.end(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${headers}\r\n\r\n${reason}\n`, () => socket.destroy());
}

async function readPageFile(name: string, token: string): Promise<Buffer | string> {
  const contents = await readFile(packagePath(`dist/page/${name}`));
  if (name !== 'index.html') return contents;
  return contents.toString().replace(/(?<=\b(?:src|href)=")[\w.]+(?=")/g, `$&?token=${token}`);
}

export async function listen({ port, files = {}, upgrade }: HttpOptions): Promise<HttpServer> {
  const token = randomBytes(16).toString('hex');
  const door = doorFor(token);
  const contents = new Map<string, Promise<Buffer | string>>();
  const timeouts = { headersTimeout: REQUEST_TIMEOUT_MS, requestTimeout: REQUEST_TIMEOUT_MS };
  const server = createServer({ ...timeouts, connectionsCheckingInterval: 1000 }, (request, response) => {
    response.setHeaders(HEADERS);
    const path = door(request);
    if (typeof path !== 'string') return refuse(response, path);
    if (Object.hasOwn(files, path)) return files[path](response);
    const [name, type] = PAGE_FILES.get(path) ?? [];
    if (name === undefined) return refuse(response, [404, 'The monitor has no such file.']);
    const reading = contents.get(name) ?? readPageFile(name, token);
    contents.set(name, reading);
    reading.then(
      (body) => response.setHeader('Content-Type', type).end(body),
      (error: unknown) => refuse(response, [500, `The page cannot be read: ${messageOf(error)}`]),
    );
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.on('upgrade', (request, socket, head) => {
    socket.on('error', () => socket.destroy());
    const path = door(request);
    if (typeof path !== 'string') refuseUpgrade(socket, path);
    else if (path === '/' && upgrade) upgrade(request, socket, head);
    else refuseUpgrade(socket, [404, 'There is no WebSocket here.']);
  });

  try {
    await once(server.listen(port, '127.0.0.1'), 'listening');
  } catch (error) {
    const inUse = (error as NodeJS.ErrnoException).code === 'EADDRINUSE';
    throw new InputError(
      `cannot listen on port ${port}: ${inUse ? 'it is in use; port 0 picks a free one' : messageOf(error)}`,
    );
  }
  // A failed accept costs one client its connection, and no more.
  server.on('error', () => undefined);
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/?token=${token}`,
    close() {
      server.close();
      server.closeAllConnections();
    },
  };
}
