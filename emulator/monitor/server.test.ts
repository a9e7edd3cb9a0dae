import { once } from 'node:events';
import { get } from 'node:http';
import { text } from 'node:stream/consumers';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { encodeMessagePack } from '../util/msgpack.js';
import { startRun } from '../util/testing/run.js';
import { listen } from './http.js';
import { rawSocket, startMonitored } from './testing.js';

let run: Awaited<ReturnType<typeof startMonitored>>;
let url: URL;

beforeAll(async () => {
  run = await startMonitored('smmuv3', '--device', 'edu,id=edu');
  url = new URL(run.address);
});
afterAll(() => run.close());

async function fetchFile(path: string, headers = {}) {
  const [response] = await once(get({ host: '127.0.0.1', port: url.port, path, headers }), 'response');
  return { status: response.statusCode, headers: response.headers, body: await text(response) };
}

describe('the door', () => {
  test('the page and each file that it names come with the token, under a strict policy', async () => {
    expect(run.address).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/\?token=[\da-f]{32}$/);
    const page = await fetchFile(`/${url.search}`);
    expect(page.headers['content-security-policy']).toMatch(/^default-src 'none'; (?!.*(unsafe|\*|http))/);
    const files = [...page.body.matchAll(/(?:src|href)="([^"]+)"/g)].map(([, name]) => name);
    expect(files).toContain(`page.js${url.search}`);
    for (const name of files) {
      expect((await fetchFile(`/${name}`)).status).toBe(200);
      expect((await fetchFile(`/${name.split('?')[0]}`)).status).toBe(401);
    }
    expect((await fetchFile(`/../../package.json${url.search}`)).status).toBe(404);
  });

  test.each(['', '?token=', `?token=${'0'.repeat(32)}`, `?token=${'%C3%A9'.repeat(32)}`, '?token=%'])(
    'the query "%s" opens neither the page nor the socket',
    async (query) => {
      expect(await fetchFile(`/${query}`)).toMatchObject({ status: 401, body: expect.stringContaining('token') });
      await expect(rawSocket(`${url.origin}/${query}`)).rejects.toThrow('401');
    },
  );

  test.each([
    { Origin: 'http://site.example' },
    { Origin: 'null' },
    { Origin: 'http://127.0.0.1:1' },
    { Host: 'site.example' },
    { Host: '127.0.0.1.site.example', Origin: 'http://127.0.0.1.site.example' },
  ])('%o is turned away, even with the token', async (headers) => {
    expect((await fetchFile(`/${url.search}`, headers)).status).toBe(403);
    await expect(rawSocket(run.address, { headers })).rejects.toThrow('403');
  });

  test('its own page gets in, through a tunnel too', async () => {
    for (const Host of [url.host, 'localhost:8000']) {
      const { ws, next } = await rawSocket(run.address, { headers: { Host, Origin: `http://${Host}` } });
      expect((await next()).message).toMatchObject({ notice: 'hello', version: 1, machines: [{ machine: 'smmuv3' }] });
      ws.close();
      await once(ws, 'close');
    }
  });

  test('the 33rd client is refused until one leaves', async () => {
    const others = await vi.waitFor(async () => {
      const tries = await Promise.allSettled(Array.from({ length: 32 }, () => rawSocket(run.address)));
      const admitted = tries.flatMap((each) => (each.status === 'fulfilled' ? each.value.ws : []));
      if (admitted.length !== 31) admitted.forEach((ws) => ws.terminate());
      expect(admitted.length).toBe(31);
      return admitted;
    }, 20_000);
    await expect(rawSocket(run.address)).rejects.toThrow('503');
    for (const ws of others) ws.terminate();
    await vi.waitFor(async () => (await rawSocket(run.address)).ws.terminate(), 20_000);
  });

  test('the 501st request of a second is refused, and those without the token do not count', async () => {
    const now = vi.spyOn(performance, 'now').mockReturnValue(0);
    onTestFinished(() => now.mockRestore());
    const server = await listen({ port: 0, files: { '/': (response) => response.end() } });
    onTestFinished(server.close);
    const statusOf = async (address: string) => (await once(get(address), 'response'))[0].resume().statusCode;
    expect(await statusOf(`${server.url}0`)).toBe(401);
    for (let count = 0; count < 500; count++) expect(await statusOf(server.url)).toBe(200);
    expect(await statusOf(server.url)).toBe(429);
    await expect(rawSocket(server.url)).rejects.toThrow('429');
    now.mockReturnValue(1000);
    expect(await statusOf(server.url)).toBe(200);
  });

  test('a port in use is a wrong call', async () => {
    const second = await startRun('smmuv3', '--monitor', url.port);
    expect([await second.ended, second.stderr()]).toEqual([2, expect.stringContaining('it is in use')]);
    second.close();
  });
});

describe('messages', () => {
  test('each is answered in its own encoding, with the same data', async () => {
    const { ws, exchange } = await rawSocket(run.address);
    const request = { id: 'a', request: 'topology' };
    const inJson = await exchange(JSON.stringify(request));
    expect(inJson).toMatchObject({ id: 'a', binary: false, result: { devices: [{ id: 'edu', bdf: '00:01.0' }] } });
    expect(await exchange(encodeMessagePack(request))).toStrictEqual({ ...inJson, binary: true });
    expect(await exchange(encodeMessagePack({ id: 7n, request: 'status' }))).toMatchObject({ id: 7 });
    ws.terminate();
  });

  test.each([
    ['{', 'invalid', 'a text frame holds JSON'],
    ['[]', 'invalid', 'a message is a mapping'],
    ['{"id":{}}', 'invalid', 'id: expected a number'],
    ['{}', 'invalid', 'request: expected one of machines, status'],
    ['{"request":"topolgy"}', 'invalid', 'did you mean topology?'],
    ['{"request":"constructor"}', 'invalid', 'there is no request'],
    ['{"request":"map","devise":"edu"}', 'invalid', 'devise: unknown field; did you mean device?'],
    ['{"request":"explain","device":"edu","address":1e19}', 'invalid', 'address: expected an address'],
    ['{"request":"step","count":1,"nanoseconds":1}', 'invalid', 'either this or nanoseconds'],
    ['{"request":"subscribe","kinds":["faults"]}', 'invalid', 'kinds[0]: expected one of'],
    ['{"request":"subscribe","addresses":{"from":2,"to":1}}', 'invalid', 'ends before it starts'],
    ['['.repeat(30_000) + ']'.repeat(30_000), 'invalid', 'nests deeper than 4 levels'],
    [Buffer.of(0xd4, 0x72, 0x40, 0x90), 'invalid', 'extension types are not accepted'],
    [Buffer.of(0xdd, 0xff, 0xff, 0xff, 0xff), 'invalid', 'not one whole MessagePack value'],
    ['{"request":"subscribe","devices":["edo"]}', 'refused', 'did you mean edu?'],
    ['{"request":"status","machine":"vtd"}', 'refused', 'there is no machine "vtd"'],
    ['{"request":"memory","address":"0x24000000"}', 'refused', 'is not RAM: that is smmu0'],
    ['{"request":"vfs","device":"edu","count":1}', 'refused', 'edu has no SR-IOV capability'],
    ['{"request":"unplug","device":"edu"}', 'refused', 'not in a hot-plug slot'],
    ['{"request":"reattach","device":"edu"}', 'refused', 'edu is not detached'],
    ['{"request":"detach","device":"smmu0"}', 'refused', 'smmu0 is a smmuv3, not a device'],
    ['{"request":"incident","number":1}', 'refused', 'there have been 0'],
  ])('bad message %# gets its cause, and the connection goes on', async (frame, code, cause) => {
    const { ws, exchange } = await rawSocket(run.address);
    expect(await exchange(frame)).toMatchObject({ id: null, error: { code, message: expect.stringContaining(cause) } });
    expect(await exchange('{"id":1,"request":"status"}')).toMatchObject({ id: 1, result: { state: 'running' } });
    ws.terminate();
  });

  test('one over 64 KiB ends the connection, with the code for that', async () => {
    const { ws } = await rawSocket(run.address);
    ws.send(' '.repeat(65537));
    expect((await once(ws, 'close'))[0]).toBe(1009);
  });

  test('a client that does not read holds up only itself, and loses no reply', async () => {
    const { ws, next } = await rawSocket(run.address);
    await next();
    ws.pause();
    const ids = Array.from({ length: 200 }, (_, id) => id);
    for (const id of ids) ws.send(JSON.stringify({ id, request: 'memory', address: '0x40000000', length: 65536 }));
    ws.send('{"id":"last","request":"pause"}');
    // Each of these takes turns with one of the other client's, so by the end that one has had to stop.
    for (let turn = 0; turn < 400; turn++) expect((await run.client.request('status')).state).toBe('running');
    ws.resume();
    for (const id of [...ids, 'last']) expect((await next()).message).toMatchObject({ id });
    ws.terminate();
  });
});

test('at the end, clients hear why', async () => {
  const { ws } = await rawSocket(run.address);
  process.kill(run.pid, 'SIGTERM');
  expect([(await once(ws, 'close'))[0], await run.ended]).toEqual([1001, 0]);
});
