/** The protocol, against a backend that only records. Commands and flags are the specification's raw numbers. */
import { spawnSync } from 'node:child_process';
import { closeSync, existsSync, ftruncateSync, openSync, readSync, statSync, writeSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { EventFd } from '../native/eventfd.js';
import { temporaryFolder } from '../util/cleanup.js';
import type { ClientPort, DeviceBackend, DmaMapping } from './backend.js';
import { serveVfioUser } from './server.js';
import {
  frame,
  heldBy,
  irqPayload,
  mapPayload,
  memoryFile,
  pack,
  RawClient,
  readPayload,
  unmapPayload,
  versionPayload,
  writePayload,
} from './testing.js';

const { EEXIST, EINVAL, ENOENT, ENOSPC, ENOTSUP } = constants.errno;
const [VERSION, MAP, UNMAP, INFO, REGION_INFO, IO_FDS, IRQ_INFO, SET_IRQS, READ, WRITE, DMA_READ, DMA_WRITE, RESET] =
  Array.from({ length: 13 }, (_, i) => i + 1);
const [REPLY, NO_REPLY, ERROR] = [1, 0x10, 0x20];
const GiB = 2 ** 30;
const PATIENCE = { timeout: 20_000 };
const QEMU_CAPABILITIES = {
  migration: { pgsize: 4096, max_bitmap_size: 268435456 },
  max_msg_fds: 16,
  max_data_xfer_size: 1048576,
  pgsizes: 4096,
  max_dma_maps: 65535,
  write_multiple: true,
};

async function start(stallMs?: number) {
  const bar = Buffer.alloc(2 << 20);
  const state = { port: undefined as unknown as ClientPort, events: [] as string[], problems: [] as string[] };
  const mappings = new Map<number, DmaMapping>();
  const backend: DeviceBackend = {
    bus: 'pci',
    regions: [bar.length, 0, 0, 0, 0, 0, 0, 256, 0].map((size) => ({ size })),
    irqs: [{ count: 1, level: true }, { count: 0 }, { count: 64 }, { count: 1 }, { count: 1 }],
    connect: (port) => (state.port = port),
    disconnect: () => state.events.push('disconnect'),
    read: (_, offset, data) => bar.copy(data, 0, offset),
    write: (_, offset, data) => bar.set(data, offset),
    map: (mapping) => mappings.set(mapping.address, mapping),
    unmap: (mapping) => mappings.delete(mapping.address),
    unmapAll: () => mappings.clear(),
    reset: () => state.events.push('reset'),
  };
  const folder = temporaryFolder();
  const path = join(folder.path, 'device');
  const server = await serveVfioUser(path, backend, { stallMs, report: (problem) => state.problems.push(problem) });
  const clients: RawClient[] = [];
  onTestFinished(() => {
    clients.forEach((client) => client.close());
    server.close();
    folder.remove();
  });
  const raw = () => clients[clients.push(new RawClient(path)) - 1];
  const connect = async (capabilities?: object) =>
    clients[clients.push(await RawClient.negotiate(path, capabilities)) - 1];
  const transfer = (kind: 'dmaRead' | 'dmaWrite', address: number, data: Uint8Array) =>
    new Promise<boolean>((done) => state.port[kind](address, data, done));
  return { path, backend, server, bar, state, mappings, raw, connect, transfer };
}

function file(size: number): number {
  const fd = memoryFile(size);
  onTestFinished(() => closeSync(fd));
  return fd;
}

function byteOf({ shared }: DmaMapping, offset: number): number | undefined {
  const byte = Buffer.alloc(1);
  return shared!.copy(false, offset, byte, 0, 1) ? byte[0] : undefined;
}

function eventfds(count: number): EventFd[] {
  const all = Array.from({ length: count }, () => new EventFd());
  onTestFinished(() => all.forEach((eventfd) => eventfd.close()));
  return all;
}

describe('version', () => {
  test.each([
    ['QEMU', 0, QEMU_CAPABILITIES, 0],
    ['rust-vmm', 1, { max_msg_fds: 1, max_data_xfer_size: 1048576, migration: { pgsize: 4096 } }, 1],
    ['libvfio-user', 2, { max_msg_fds: 32, max_data_xfer_size: 1024 }, 2],
    ['SPDK, with no JSON', 1, undefined, 1],
    ['a later client', 9, { unheard_of: [] }, 2],
  ])('%s gets NUL-terminated JSON with a subset of what it proposed', async (_, minor, proposed, agreed) => {
    const reply = await (await start()).raw().call(VERSION, versionPayload(minor, proposed));
    expect([reply.readUInt16LE(0), reply.readUInt16LE(2), reply.at(-1)]).toEqual([0, agreed, 0]);
    const { capabilities } = JSON.parse(reply.subarray(4, -1).toString());
    expect(Object.keys(proposed ?? {})).toEqual(expect.arrayContaining(Object.keys(capabilities)));
    expect(capabilities).not.toHaveProperty('migration');
  });

  test("the reply fits QEMU's buffer and limits", async () => {
    const reply = await (await start()).raw().call(VERSION, versionPayload(0, QEMU_CAPABILITIES));
    expect(reply.length).toBeLessThanOrEqual(198);
    expect(JSON.parse(reply.subarray(4, -1).toString()).capabilities).toEqual({
      ...QEMU_CAPABILITIES,
      migration: undefined,
    });
  });

  test.each([
    ['another major', frame(VERSION, pack(1)), ENOTSUP],
    ['broken JSON', frame(VERSION, pack(0, Buffer.from('{"cap\0'))), EINVAL],
    ['a transfer size of 0', frame(VERSION, versionPayload(1, { max_data_xfer_size: 0 })), EINVAL],
    ['a command before VERSION', frame(RESET), EINVAL],
  ])('%s is refused, and the device never hears of that client', async (_, message, errno) => {
    const { raw, state } = await start();
    const client = raw();
    await client.send(message);
    expect(await client.next()).toMatchObject({ flags: REPLY | ERROR, error: errno });
    await expect(client.next()).rejects.toThrow('hung up');
    expect(state.events).toEqual([]);
  });
});

describe('framing', () => {
  test('every index answers a query, with a large argsz or a padded request too', async () => {
    const client = await (await start()).connect();
    expect(await client.call(INFO, pack(32, 0, 0, 0))).toEqual(pack(16, 3, 9, 5));
    const region = (index: number) => client.call(REGION_INFO, pack(4064, 0, index, Buffer.alloc(4052)));
    expect(await region(0)).toEqual(pack(32, 3, 0, 0, 0x200000n, 0n));
    for (const absent of [1, 5, 6, 8]) expect(await region(absent)).toEqual(pack(32, 0, absent, 0, 0n, 0n));
    expect(await client.call(IRQ_INFO, pack(16, 0, 0, 0))).toEqual(pack(16, 7, 0, 1));
    expect(await client.call(IRQ_INFO, pack(16, 0, 1, 0))).toEqual(pack(16, 1, 1, 0));
    expect(await client.call(IO_FDS, pack(16, 0, 0, 0))).toEqual(pack(16, 0, 0, 0));
  });

  test('No_reply commands are carried out in order and never answered, not even when they fail', async () => {
    const client = await (await start()).connect();
    const posted = [writePayload(0, 8, pack(0x11223344)), writePayload(1, 0, pack(1))].map((p) =>
      frame(WRITE, p, NO_REPLY),
    );
    await client.send(Buffer.concat([...posted, frame(READ, readPayload(0, 8, 4), 0, 0xbeef)]));
    expect(await client.next()).toEqual({
      id: 0xbeef,
      command: READ,
      flags: REPLY,
      error: 0,
      payload: pack(8n, 0, 4, 0x11223344),
    });
  });

  test('REGION_WRITE_MULTI', async () => {
    const { connect, bar } = await start();
    const client = await connect();
    expect(await client.call(15, pack(2n, 0n, 0, 2, -1n, 4n, 0, 4, 7n))).toEqual(pack(2n));
    expect(bar.subarray(0, 12)).toEqual(pack(0xffff, 7, 0));
    expect(await client.errno(15, pack(2n, 0n, 0, 2, -1n))).toBe(EINVAL);
    expect(await client.errno(15, pack(1n, 0n, 0, 9, -1n))).toBe(EINVAL);
    expect(await client.errno(15, pack(4097n, Buffer.alloc(4097 * 24)))).toBe(EINVAL);
  });

  test('a message may come byte by byte, and be as large as announced', async () => {
    const client = await (await start()).connect();
    const data = Buffer.alloc(1 << 20, 'iommu');
    await client.call(WRITE, writePayload(0, 0, data));
    for (const byte of frame(READ, readPayload(0, 0, data.length))) {
      await client.send(Uint8Array.of(byte));
      await sleep(1);
    }
    expect((await client.next()).payload.subarray(16).equals(data)).toBe(true);
  });

  test('a malformed command gets a bare error, and the connection goes on', async () => {
    const client = await (await start()).connect();
    const cases: [number, Buffer, number][] = [
      [14, pack(), ENOTSUP],
      [17, pack(8, 0), ENOTSUP],
      [DMA_READ, pack(0n, 4n), ENOTSUP],
      [VERSION, versionPayload(1), EINVAL],
      [INFO, pack(8, 0, 0, 0), EINVAL],
      [REGION_INFO, pack(32, 0, 9, 0, 0n, 0n), EINVAL],
      [IRQ_INFO, pack(16, 0, -1, 0), EINVAL],
      [READ, pack(0n, 0), EINVAL],
      [READ, pack(-2n, 0, 4), EINVAL],
      [READ, readPayload(7, 254, 4), EINVAL],
      [READ, readPayload(0, 0, (1 << 20) + 1), EINVAL],
      [WRITE, pack(0n, 0, 8, 1), EINVAL],
      [SET_IRQS, irqPayload(0x23, 2, 0, 1), EINVAL],
      [SET_IRQS, irqPayload(0x21, 2, -1, 2), EINVAL],
      [SET_IRQS, irqPayload(0x22, 2, 0, 2), EINVAL],
      [SET_IRQS, irqPayload(0x09, 2, 0, 1), EINVAL],
    ];
    for (const [command, payload, error] of cases) {
      await client.send(frame(command, payload));
      expect(await client.next()).toEqual({ id: 0, command, flags: REPLY | ERROR, error, payload: pack() });
    }
    await client.call(RESET);
  });

  test.each([
    ['too small a size', pack(READ << 16, 15, 0, 0), 'claims 15 bytes'],
    ['too large a size', pack(WRITE << 16, -1, 0, 0), 'claims 4294967295 bytes'],
    ['a stalled message', frame(READ, readPayload(0, 0, 4)).subarray(0, 20), 'stalled'],
  ])('%s ends that connection, and the next client is served', async (_, bytes, problem) => {
    const { connect, state } = await start(300);
    const client = await connect();
    await client.send(bytes);
    await expect(client.next()).rejects.toThrow('hung up');
    expect(state.problems).toEqual([expect.stringContaining(problem)]);
    await (await connect()).call(RESET);
  });

  test('a client that never speaks does not keep the socket', async () => {
    await expect((await start(50)).raw().next()).rejects.toThrow('hung up');
  });

  test('a client that does not read is held back, and loses no reply', async () => {
    const { connect, state } = await start();
    const client = await connect();
    await client.send(Buffer.concat([...Array(40).fill(frame(READ, readPayload(0, 0, 1 << 17))), frame(RESET)]));
    await sleep(100);
    expect(state.events).toEqual([]);
    for (let i = 0; i < 40; i++) expect((await client.next()).payload.length).toBe(16 + (1 << 17));
    expect((await client.next()).command).toBe(RESET);
  });
});

describe('mappings', () => {
  test('pipelined maps keep their own descriptors', async () => {
    const { connect, mappings } = await start();
    const client = await connect();
    const fd = file(1 << 20);
    for (let page = 0; page < 64; page++) {
      writeSync(fd, Uint8Array.of(page), 0, 1, page * 4096);
      await client.send(frame(MAP, mapPayload(page * 4096, 4096, 3, page * 4096), NO_REPLY), page % 3 ? [] : [fd]);
    }
    await client.call(RESET);
    expect([...mappings.values()].map((mapping) => mapping.shared && byteOf(mapping, 0))).toEqual(
      Array.from({ length: 64 }, (_, page) => (page % 3 ? undefined : page)),
    );
  });

  test('a descriptor stays with its message when short ones come just ahead of it', async () => {
    const { connect, mappings, state } = await start();
    const client = await connect();
    const [reset, read] = [frame(RESET, pack(), NO_REPLY), frame(READ, readPayload(0, 0, 4), NO_REPLY)];
    [[reset], [reset, reset], [read], [reset, read], [reset, reset, reset]].forEach((ahead, page) => {
      client.offer(Buffer.concat(ahead));
      client.offer(frame(MAP, mapPayload(page * 4096, 4096), NO_REPLY), [file(4096)]);
    });
    await client.send(Buffer.concat([reset, frame(RESET)]));
    await client.next();
    expect([...mappings.values()].map((mapping) => byteOf(mapping, 0))).toEqual([0, 0, 0, 0, 0]);
    expect([state.events.length, state.problems]).toEqual([9, []]);
  });

  test('gigabytes are mapped at once, and are out of reach after the unmap', async () => {
    const { connect, mappings } = await start();
    const client = await connect();
    const fd = file(64 * GiB);
    await client.call(MAP, mapPayload(0, 64 * GiB - 4096, 3, 4096), [fd]);
    const mapping = mappings.get(0)!;
    mapping.shared!.copy(true, mapping.size - 1, Uint8Array.of(0, 0x5a), 1, 1);
    expect(byteOf(mapping, mapping.size)).toBeUndefined();
    const byte = Buffer.alloc(1);
    readSync(fd, byte, 0, 1, 64 * GiB - 1);
    expect(byte[0]).toBe(0x5a);
    const request = unmapPayload(0, 64 * GiB - 4096);
    // SPDK sends the descriptor again.
    expect(await client.call(UNMAP, request, [fd])).toEqual(request);
    expect(byteOf(mapping, 0)).toBeUndefined();
  });

  test('65,535 pages of one file cost one mmap and no descriptor; one more is refused', async () => {
    const client = await (await start()).connect();
    const fd = file(1 << 20);
    const before = heldBy(process.pid);
    for (let page = 0; page < 2000; page++)
      await client.send(frame(MAP, mapPayload(page * 8192, 4096), NO_REPLY), [fd]);
    const rest = Array.from({ length: 63535 }, (_, page) => frame(MAP, mapPayload(GiB + page * 4096, 4096), NO_REPLY));
    await client.send(Buffer.concat(rest));
    expect(await client.errno(MAP, mapPayload(4096, 4096))).toBe(ENOSPC);
    expect(heldBy(process.pid)).toEqual({ ...before, mappings: before.mappings + 1 });
  });

  test('a read-only descriptor maps read-only, even beside a writable one of its file, and shows later changes', async () => {
    const { connect, mappings } = await start();
    const client = await connect();
    const fd = file(4096);
    const readOnly = openSync(`/proc/self/fd/${fd}`, 'r');
    await client.call(MAP, mapPayload(4096, 4096, 3), [fd]);
    expect(await client.errno(MAP, mapPayload(0, 4096, 3), [readOnly])).toBe(constants.errno.EACCES);
    await client.call(MAP, mapPayload(0, 4096, 1), [readOnly]);
    closeSync(readOnly);
    const mapping = mappings.get(0)!;
    expect(mapping.shared!.copy(true, 0, pack(1), 0, 4)).toBe(false);
    writeSync(fd, 'A');
    expect([byteOf(mapping, 0), mapping.writable]).toEqual([0x41, false]);
  });

  test('overlaps are EEXIST, and an unmap must match', async () => {
    const { connect, mappings } = await start();
    const client = await connect();
    const fd = file(0x4000);
    await client.call(MAP, mapPayload(0x10000, 0x4000));
    expect(await client.errno(MAP, mapPayload(0x10000, 0x4000))).toBe(EEXIST);
    expect(await client.errno(MAP, mapPayload(0x13000, 0x4000), [fd])).toBe(EEXIST);
    expect(await client.errno(MAP, mapPayload(0, 0x100000))).toBe(EEXIST);
    expect(await client.errno(MAP, mapPayload(0, 0))).toBe(EINVAL);
    expect(await client.errno(MAP, mapPayload(0x800, 0x1000))).toBe(EINVAL);
    expect(await client.errno(MAP, pack(32, 3, 0n, -4096n, 8192n))).toBe(EINVAL);
    expect(await client.errno(MAP, mapPayload(0, 0x4000, 3, 0x1000), [fd])).toBe(EINVAL);
    expect(await client.errno(MAP, mapPayload(0, 0x1000), [eventfds(1)[0].fd])).toBe(EINVAL);
    expect(await client.errno(MAP, mapPayload(0, 0x1000), [fd, fd])).toBe(EINVAL);
    expect(await client.errno(UNMAP, unmapPayload(0x10000, 0x1000))).toBe(EINVAL);
    expect(await client.errno(UNMAP, unmapPayload(0x20000, 0x1000))).toBe(ENOENT);
    expect(await client.errno(UNMAP, unmapPayload(0x10000, 0x4000, 2))).toBe(EINVAL);
    expect([...mappings.keys()]).toEqual([0x10000]);
  });

  test('QEMU, and no other client, may sweep aligned blocks of its address space', async () => {
    const { raw, connect, mappings } = await start();
    const qemu = raw();
    await qemu.call(VERSION, versionPayload(0, QEMU_CAPABILITIES));
    for (const address of [0xfeffe000, 0xff000000, 0xffffe000, 5 * GiB - 4096])
      await qemu.call(MAP, mapPayload(address, 8192));
    await qemu.call(UNMAP, unmapPayload(0, 2 * GiB));
    await qemu.call(UNMAP, unmapPayload(0xff000000, 0x1000000));
    for (const address of [4 * GiB, 5 * GiB]) expect(await qemu.errno(UNMAP, unmapPayload(address, GiB))).toBe(EINVAL);
    expect([...mappings.keys()]).toEqual([0xfeffe000, 5 * GiB - 4096]);
    qemu.close();
    expect(await (await connect()).errno(UNMAP, unmapPayload(0, 2 * GiB))).toBe(ENOENT);
  });

  test.each([2, 4])("libvfio-user's map flags work, and unmap flag %i removes everything", async (all) => {
    const { connect, mappings } = await start();
    const client = await connect();
    await client.call(MAP, mapPayload(0, 4096, 3 | 4), [file(4096)]);
    await client.call(MAP, mapPayload(4096, 4096, 3 | 8), [file(4096)]);
    expect([...mappings.values()].map((mapping) => byteOf(mapping, 0))).toEqual([0, 0]);
    await client.call(UNMAP, unmapPayload(0, 0, all));
    expect(mappings.size).toBe(0);
  });

  test('a mapped file that shrinks ends the connection, not the process', async () => {
    const { connect, mappings, state } = await start();
    const client = await connect();
    const fd = file(1 << 20);
    await client.call(MAP, mapPayload(0, 1 << 20), [fd]);
    ftruncateSync(fd, 4096);
    expect([byteOf(mappings.get(0)!, 4095), byteOf(mappings.get(0)!, 4096)]).toEqual([0, undefined]);
    await expect(client.next()).rejects.toThrow('hung up');
    await vi.waitFor(
      () => expect(state.problems).toEqual(['dropped the client: a file that it had mapped shrank']),
      PATIENCE,
    );
    await (await connect()).call(RESET);
  });
});

describe('DMA by message', () => {
  test("a read comes in parts of the client's size, while its own commands cross on the socket", async () => {
    const { connect, transfer } = await start();
    const client = await connect({ max_data_xfer_size: 1024 });
    const data = Buffer.alloc(2500);
    const done = transfer('dmaRead', 0x5000, data);
    for (const [part, count] of [1024, 1024, 452].entries()) {
      const request = await client.next();
      expect(request).toMatchObject({
        command: DMA_READ,
        flags: 0,
        payload: pack(BigInt(0x5000 + part * 1024), BigInt(count)),
      });
      await client.send(frame(READ, readPayload(0, 0, 4), 0, request.id));
      expect((await client.next()).command).toBe(READ);
      await client.send(frame(DMA_READ, pack(request.payload, Buffer.alloc(count, part + 1)), REPLY, request.id));
    }
    expect(await done).toBe(true);
    expect([data[1023], data[1024], data[2499]]).toEqual([1, 2, 3]);
  });

  test.each([0, 12, 16])('a reply of %i bytes completes a write', async (length) => {
    const { connect, transfer } = await start();
    const client = await connect();
    const done = transfer('dmaWrite', 0x5000, pack(9));
    const request = await client.next();
    expect(request).toMatchObject({ command: DMA_WRITE, payload: pack(0x5000n, 4n, 9) });
    await client.send(frame(DMA_WRITE, request.payload.subarray(0, length), REPLY, request.id));
    expect(await done).toBe(true);
  });

  test('an error, a short reply, an unmap and a disconnection each fail the transfer', async () => {
    const { connect, transfer } = await start();
    const client = await connect();
    await client.call(MAP, mapPayload(0, 4096));
    const data = Buffer.alloc(4);
    const endings = [
      (id: number) => client.send(frame(DMA_READ, pack(), REPLY | ERROR, id, 14)),
      (id: number) => client.send(frame(DMA_READ, pack(0n, 4n, Uint8Array.of(1)), REPLY, id)),
      async (id: number) => {
        await client.call(UNMAP, unmapPayload(0, 4096));
        await client.send(frame(DMA_READ, pack(0n, 4n, -1), REPLY, id));
        await client.call(RESET);
      },
      () => client.close(),
    ];
    for (const end of endings) {
      const done = transfer('dmaRead', 0, data);
      await end((await client.next()).id);
      expect(await done).toBe(false);
    }
    expect(data).toEqual(pack(0));
  });

  test('a twin socket carries the commands of the server', async () => {
    const { raw, state } = await start();
    const client = raw();
    const reply = await client.call(VERSION, versionPayload(2, { twin_socket: { supported: true } }));
    expect(reply.subarray(4, -1).toString()).toBe('{"capabilities":{"twin_socket":{"supported":true,"fd_index":0}}}');
    const twin = new RawClient(client.fds[0]);
    state.port.dmaWrite(0x40, pack(5));
    expect(await twin.next()).toMatchObject({ command: DMA_WRITE, flags: NO_REPLY, payload: pack(0x40n, 4n, 5) });
    twin.close();
    await expect(client.next()).rejects.toThrow('hung up');
  });

  test('a client that reads no posted write is dropped before memory runs out', async () => {
    const { connect, state } = await start();
    await connect();
    const data = Buffer.alloc(1 << 20);
    for (let i = 0; i < 70; i++) state.port.dmaWrite(0, data);
    await vi.waitFor(() => expect(state.problems).toEqual([expect.stringContaining('does not read')]), PATIENCE);
  });
});

describe('interrupts', () => {
  test('16 eventfds come in one message whatever was negotiated, and can be triggered and taken back', async () => {
    const { connect, state } = await start();
    const client = await connect({ max_msg_fds: 1 });
    const vectors = eventfds(16);
    await client.call(
      SET_IRQS,
      irqPayload(0x24, 2, 16, 16),
      vectors.map(({ fd }) => fd),
    );
    await client.call(SET_IRQS, pack(irqPayload(0x22, 2, 16, 2), Uint8Array.of(0, 1)));
    await client.call(SET_IRQS, irqPayload(0x24, 2, 18, 1));
    for (const vector of [0, 18, 31]) state.port.interrupt(2, vector);
    await client.call(SET_IRQS, irqPayload(0x21, 2, 0, 0));
    state.port.interrupt(2, 16);
    expect(vectors.flatMap((vector, i) => (vector.take() ? [i] : []))).toEqual([1, 15]);
  });

  test('an eventfd that is full does not block the server, and no other descriptor is taken', async () => {
    const { connect, state } = await start();
    const client = await connect();
    const [full] = eventfds(1);
    writeSync(full.fd, pack(-2n));
    await client.call(SET_IRQS, irqPayload(0x24, 2, 0, 1), [full.fd]);
    state.port.interrupt(2, 0);
    expect(await client.errno(SET_IRQS, irqPayload(0x24, 2, 1, 1), [file(4096)])).toBe(EINVAL);
  });
});

describe('connections', () => {
  test('a second client is turned away, and one that reconnects at once is not', async () => {
    const { connect, raw, state } = await start();
    let client = await connect();
    await expect(raw().next()).rejects.toThrow('hung up');
    for (let i = 0; i < 20; i++) {
      client.offer(frame(RESET, pack(), NO_REPLY));
      client.close();
      client = await connect();
    }
    expect(state.events).toEqual(Array(20).fill(['reset', 'disconnect']).flat());
  });

  test('surplus descriptors are refused and closed', async () => {
    const client = await (await start()).connect();
    const [{ fd }] = eventfds(1);
    const before = heldBy(process.pid);
    expect(await client.errno(READ, readPayload(0, 0, 4), [fd])).toBe(EINVAL);
    expect(await client.errno(SET_IRQS, irqPayload(0x24, 2, 0, 1), [fd, fd])).toBe(EINVAL);
    for (const byte of frame(SET_IRQS, irqPayload(0x24, 2, 0, 64)))
      await client.send(Uint8Array.of(byte), Array(200).fill(fd));
    expect((await client.next()).error).toBe(EINVAL);
    expect(heldBy(process.pid)).toEqual(before);
  });

  test('the socket is private; a live one stays and a dead one is replaced', async () => {
    const { path, backend, server, connect, state } = await start();
    expect(statSync(path).mode & 0o777).toBe(0o600);
    await expect(serveVfioUser(path, backend)).rejects.toThrow('the socket is in use');
    await (await connect()).call(RESET);
    expect(state.events).toEqual(['reset']);
    server.close();
    expect(existsSync(path)).toBe(false);

    const die = 'net.createServer().listen(process.argv[1], () => process.kill(process.pid, 9))';
    spawnSync(process.execPath, ['-e', die, path]);
    expect(statSync(path).isSocket()).toBe(true);
    onTestFinished((await serveVfioUser(path, backend)).close);
    await (await connect()).call(RESET);
  });
});
