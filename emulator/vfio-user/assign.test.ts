/** Assigned devices from a client's side, with the whole machine behind the socket. */
import { closeSync, ftruncateSync, readSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { createMachine, type MachineOptions } from '../machine/create.js';
import { EventFd } from '../native/eventfd.js';
import { temporaryFolder } from '../util/cleanup.js';
import { assignDevices } from './assign.js';
import { VfioUserClient } from './client.js';
import {
  enginePayloads,
  frame,
  irqPayload,
  mapPayload,
  memoryFile,
  pack,
  RawClient,
  readPayload,
  unmapPayload,
  writePayload,
} from './testing.js';

const GiB = 2 ** 30;
const [DONE, FAULT] = [1, 4];
const PATIENCE = { timeout: 20_000, interval: 2 };
const PCI_BOARDS = ['smmuv3', 'vtd'];
const BOARDS = [...PCI_BOARDS, 'mt8173', 'mt8192', 'dra7'];

async function start(board: string, devices: string[], ids: string[], options: MachineOptions = {}) {
  const machine = createMachine(board, { devices, caches: 'hoard', ...options });
  const folder = temporaryFolder();
  const log: string[] = [];
  const findings: string[] = [];
  machine.sanitizer.events.subscribe(({ message }) => findings.push(message));
  const path = (id = ids[0]) => join(folder.path, id);
  const assigned = await assignDevices(
    machine,
    ids.map((device) => ({ device, socket: path(device) })),
    (line) => log.push(line),
  );
  const clients: { close(): void }[] = [];
  onTestFinished(() => {
    clients.forEach((client) => client.close());
    assigned.close();
    folder.remove();
    expect(findings).toEqual([]);
  });
  return {
    machine,
    host: assigned.host,
    log,
    async connect(id?: string) {
      const client = await VfioUserClient.connect(path(id));
      clients.push(client);
      if (client.bus === 'pci') await client.config.write16(4, 6);
      return client;
    },
    async connectRaw() {
      const client = await RawClient.negotiate(path());
      clients.push(client);
      if (machine.pci) await client.call(10, writePayload(7, 4, pack(6)));
      return client;
    },
  };
}

const engine = (board: string, options?: MachineOptions) => start(board, ['dma-engine,id=e'], ['e'], options);

async function run(client: VfioUserClient | RawClient, ...fields: Parameters<typeof enginePayloads>): Promise<number> {
  const status = 0x120 + 0x100 * (fields[4] ?? 0);
  for (const payload of enginePayloads(...fields)) {
    if (client instanceof RawClient) await client.call(10, payload);
    else await client.region(0).write(payload.readUInt32LE(), payload.subarray(16));
  }
  for (;;) {
    const code =
      client instanceof RawClient
        ? (await client.call(9, readPayload(0, status, 1)))[16]
        : await client.region(0).read8(status);
    if (code !== 0) return code;
  }
}

const fill = (client: VfioUserClient | RawClient, iova: number, length = 16) => run(client, 3, 0, iova, length);

describe.each(BOARDS)('behind the IOMMU of %s', (board) => {
  // An M4U sends a refused access to a spare page, so the device sees it succeed.
  const REFUSED = board.startsWith('mt') ? DONE : FAULT;

  test('DMA crosses shared and unshared mappings, and outside them is a reported fault', async () => {
    const { connect, log } = await engine(board);
    const client = await connect();
    const shared = client.allocate(0x3000);
    const unshared = Buffer.alloc(0x1000);
    await client.map(0x10000, shared.subarray(0x2000));
    await client.map(0x11000, unshared);
    await client.map(0x12000, shared.subarray(0, 0x1000));
    expect(await fill(client, 0x10fff, 0x1002)).toBe(DONE);
    expect([shared[0x2ffe], shared[0x2fff], unshared[0], unshared[0xfff], shared[0], shared[1]]).toEqual([
      0, 0xab, 0xab, 0xab, 0xab, 0,
    ]);
    unshared.write('back', 0xffc);
    expect(await run(client, 2, 0x11ffc, 0x10000, 5)).toBe(DONE);
    expect(shared.toString('latin1', 0x2000, 0x2005)).toBe('back\xab');

    await client.unmap(0x12000);
    expect(await fill(client, 0x12100)).toBe(REFUSED);
    expect(shared[0x100]).toBe(0);
    expect(log).toEqual([expect.stringMatching(/translation fault .* at 0x12[01]00 by e$/)]);
  });

  test('a read-only mapping is enforced, or refused', async () => {
    const client = await (await engine(board)).connect();
    const memory = client.allocate(0x2000);
    const mapped = client.map(0, memory.subarray(0, 0x1000), 'r');
    if (!PCI_BOARDS.includes(board)) return expect(mapped).rejects.toMatchObject({ code: 'ENOTSUP' });
    await mapped;
    await client.map(0x1000, memory.subarray(0x1000));
    memory[0] = 7;
    expect([await run(client, 2, 0, 0x1000, 1), await fill(client, 0), memory[0x1000], memory[0]]).toEqual([
      DONE,
      FAULT,
      7,
      7,
    ]);
  });

  test('a level interrupt masks itself, and fires again on unmask while it is raised', async () => {
    const client = await (await engine(board)).connect();
    const [irq] = await client.enableInterrupts(0);
    await run(client, 0x101, 0, 0, 0);
    await run(client, 0x101, 0, 0, 0, 1);
    expect(irq.take()).toBe(1);
    await irq.unmask();
    expect(irq.take()).toBe(1);
    await client.region(0).write32(0x14, 3);
    await irq.unmask();
    expect(irq.take()).toBe(0);
  });

  test('a reset keeps mappings; the next client finds the device reset and no mapping', async () => {
    const { connect, host, log } = await engine(board);
    const before = host.usage.vectors;
    const first = await connect();
    await first.map(0, first.allocate(2 * GiB));
    await first.enableInterrupts(first.bus === 'pci' ? 'msix' : 0);
    await first.region(0).write32(0x0c, 5);
    await first.reset();
    expect([await first.region(0).read32(0x0c), await fill(first, 2 * GiB - 16)]).toEqual([0, DONE]);
    await first.region(0).write32(0x0c, 5);
    first.close();
    const second = await connect();
    expect([await second.region(0).read32(0x0c), await fill(second, 2 * GiB - 16)]).toEqual([0, REFUSED]);
    expect(log).toEqual([expect.stringContaining('at 0x7ffff')]);
    expect(host.usage.vectors).toBe(before);
  });

  test("iommu-testdev reads back its client's memory and no other", async () => {
    const { connect, machine } = await start(board, ['iommu-testdev,id=t'], ['t']);
    const client = await connect();
    await client.map(0x7000, client.allocate(0x1000));
    const ram = machine.description.ram[0].base + 0x100000;
    machine.memory.write(ram, 4, 0x12345678);
    const request = async (physical: number) => {
      const registers = { 0x04: 0x7000, 0x0c: 4, 0x1c: physical, 0x14: 1 };
      for (const [offset, value] of Object.entries(registers)) await client.region(0).write32(Number(offset), value);
      await client.region(0).read32(0);
      return client.region(0).read32(0x10);
    };
    expect([await request(0x7000), await request(0x7004), await request(ram)]).toEqual([0, 0xdead0004, 0xdead0003]);
  });
});

describe.each(PCI_BOARDS)('on the PCI bus of %s', (board) => {
  test('the same IOVA in two clients reaches two memories', async () => {
    const { connect, log } = await start(board, ['dma-engine,id=pf,numvfs=2'], ['pf.vf0', 'pf.vf1']);
    const [a, b] = [await connect('pf.vf0'), await connect('pf.vf1')];
    const [ofA, ofB] = [a.allocate(0x2000), b.allocate(0x1000)];
    await a.map(0x1000, ofA);
    await b.map(0x1000, ofB);
    expect([await fill(a, 0x1000), await fill(b, 0x1100), await fill(a, 0x2000), await fill(b, 0x2100)]).toEqual([
      DONE,
      DONE,
      DONE,
      FAULT,
    ]);
    expect([ofA[0], ofA[0x100], ofA[0x1100], ofB[0], ofB[0x100]]).toEqual([0xab, 0, 0, 0, 0xab]);
    expect(log).toEqual([expect.stringMatching(/at 0x2[01]00 by pf\.vf1$/)]);
  });

  test('a forged translated request reaches nothing', async () => {
    const { connect, machine } = await engine(board);
    const ram = machine.description.ram[0].base + 0x8000000;
    expect([await run(await connect(), 0x403, 0, ram, 4), machine.memory.read(ram, 4)]).toEqual([FAULT, 0]);
  });

  test("64 GiB from address 0 take a few tables, reach past the host's own windows, and keep MSIs working", async () => {
    const { connectRaw, host, machine } = await engine(board);
    const client = await connectRaw();
    const [fd, eventfd] = [memoryFile(64 * GiB), new EventFd()];
    const before = host.usage.memory;
    await client.call(2, mapPayload(0, 64 * GiB), [fd]);
    expect(host.usage.memory - before).toBeLessThan(64 << 10);
    await client.call(8, irqPayload(0x24, 2, 0, 1), [eventfd.fd]);
    const byte = Buffer.alloc(1);
    const { ecam, window } = machine.description.pci!;
    for (const iova of [0, 0x8000000, 0x8020040, ecam, window.base, 0xfedffff0, 0xfef00000, 64 * GiB - 16]) {
      expect(await run(client, 0x103, 0, iova, 16)).toBe(DONE);
      readSync(fd, byte, 0, 1, iova);
      expect([iova, byte[0], eventfd.take()]).toEqual([iova, 0xab, 1]);
    }
    eventfd.close();
    closeSync(fd);
  });

  test('all 48 bits can be mapped, and the interrupt window stays a hole', async () => {
    const { connect, host } = await engine(board);
    const client = await connect();
    const memory = client.allocate(0x200000);
    const [{ base }] = host.device('e').group.reservedRegions;
    await client.map(base - 0x1000, memory);
    await client.map(2 ** 48 - 0x1000, memory.subarray(0x1ff000));
    await expect(client.map(2 ** 48, memory)).rejects.toMatchObject({ code: 'EINVAL' });
    expect([
      await fill(client, base - 16),
      await fill(client, base + 0x100000),
      await fill(client, 2 ** 48 - 16),
    ]).toEqual([DONE, DONE, DONE]);
    await fill(client, base + 0x1000);
    expect([memory[0xfff], memory[0x2000], memory[0x101000], memory[0x1fffff]]).toEqual([0xab, 0, 0xab, 0xab]);
    await client.unmap(base - 0x1000);
    expect(await fill(client, base - 16)).toBe(FAULT);
  });

  test('one transfer crosses thousands of one-page mappings', async () => {
    const client = await (await engine(board, { caches: 'faithful' })).connect();
    const pages = 2000;
    const memory = client.allocate(2 * pages * 4096);
    const pageAt = (i: number) => memory.subarray(2 * (pages - 1 - i) * 4096).subarray(0, 4096);
    await Promise.all(Array.from({ length: pages }, (_, i) => client.map(2 ** 46 + i * 4096, pageAt(i))));
    expect(await fill(client, 2 ** 46, pages * 4096)).toBe(DONE);
    for (let page = 0; page < 2 * pages; page++) expect(memory[page * 4096 + 4095]).toBe(page % 2 ? 0 : 0xab);
  });

  test('memory that is unmapped while a transfer waits for the client ends that transfer with a fault', async () => {
    const { connectRaw, log } = await engine(board);
    const client = await connectRaw();
    await client.call(2, mapPayload(0x4000, 0x2000));
    await client.send(Buffer.concat(enginePayloads(3, 0, 0x4000, 0x2000).map((payload) => frame(10, payload, 0x10))));
    const write = await client.next();
    expect(write.command).toBe(12);
    await client.call(3, unmapPayload(0x4000, 0x2000));
    await client.send(frame(12, pack(), 1, write.id));
    await vi.waitFor(async () => expect((await client.call(9, readPayload(0, 0x120, 1)))[16]).toBe(FAULT), PATIENCE);
    expect(log).toEqual([expect.stringContaining('at 0x4000 by e')]);
  });

  test('nor does that transfer go on into memory that is mapped in the same place at once', async () => {
    const client = await (await engine(board)).connectRaw();
    const fd = memoryFile(0x1000);
    onTestFinished(() => closeSync(fd));
    await client.call(2, mapPayload(0x4000, 0x1000));
    await client.send(Buffer.concat(enginePayloads(3, 0, 0x4000, 4).map((payload) => frame(10, payload, 0x10))));
    expect((await client.next()).command).toBe(12);
    client.offer(frame(3, unmapPayload(0x4000, 0x1000), 0x10));
    await client.call(2, mapPayload(0x4000, 0x1000), [fd]);
    expect((await client.call(9, readPayload(0, 0x120, 1)))[16]).toBe(FAULT);
  });

  test('MSI-X needs only SET_IRQS, holds what an unbound vector raises, and its table is out of reach', async () => {
    const client = await (await engine(board)).connectRaw();
    const [first, third] = [new EventFd(), new EventFd()];
    await client.call(8, irqPayload(0x24, 2, 0, 1));
    await client.call(8, irqPayload(0x24, 2, 0, 1), [first.fd]);
    await client.call(10, writePayload(0, 0x2000, pack(0x1000n, 7, 1)));
    expect((await client.call(9, readPayload(0, 0x1ffc, 12))).subarray(16)).toEqual(pack(0, -1n));
    await run(client, 0x101, 0, 0, 0);
    await run(client, 0x101, 0, 0, 0, 2);
    await client.call(8, irqPayload(0x24, 2, 2, 1), [third.fd]);
    expect([first.take(), third.take()]).toEqual([1, 1]);
    await client.call(13);
    await run(client, 0x101, 0, 0, 0, 2);
    expect([first.take(), third.take()]).toEqual([0, 1]);
    [first, third].forEach((eventfd) => eventfd.close());
  });

  test("QEMU's INTx under KVM, and its way from there to MSI", async () => {
    const client = await (await start(board, ['edu,id=edu'], ['edu'])).connectRaw();
    const [intx, unmask, msi] = [new EventFd(), new EventFd(), new EventFd()];
    const raise = () => client.call(10, writePayload(0, 0x60, pack(1)));
    await client.call(8, irqPayload(0x24, 0, 0, 1), [intx.fd]);
    await client.call(8, irqPayload(0x09, 0, 0, 1));
    await client.call(8, irqPayload(0x14, 0, 0, 1), [unmask.fd]);
    await raise();
    expect(intx.take()).toBe(0);
    await client.call(8, irqPayload(0x11, 0, 0, 1));
    expect([intx.take(), unmask.take()]).toEqual([1, 0]);
    unmask.signal();
    await vi.waitFor(() => expect(intx.take()).toBe(1), PATIENCE);

    const capability = (await client.call(9, readPayload(7, 0x34, 1)))[16];
    await client.call(10, writePayload(7, capability + 4, pack(0xfee01004n, 0x31)));
    await client.call(10, writePayload(7, capability + 2, Uint8Array.of(1, 0)));
    await client.call(8, irqPayload(0x21, 0, 0, 0));
    await client.call(8, irqPayload(0x24, 1, 0, 1), [msi.fd]);
    await raise();
    await raise();
    expect([intx.take(), msi.take()]).toEqual([0, 2]);
    expect((await client.call(9, readPayload(7, capability + 2, 12))).subarray(16)).toEqual(
      pack(Uint8Array.of(0x81, 0), 0xfee01004n, Uint8Array.of(0x31, 0)),
    );
    [intx, unmask, msi].forEach((eventfd) => eventfd.close());
  });
});

test("a client that scatters its mappings leaves RAM for another's page tables, and gets its share back", async () => {
  const { connect, host, machine } = await start('smmuv3', ['dma-engine,id=pf,numvfs=2'], ['pf.vf0', 'pf.vf1']);
  const { pages } = host.services.memory;
  pages.allocate(pages.freeBytes - (4 << 20), { align: 4096 });
  const regions = machine.memory.regions.length;
  const [greedy, other] = [await connect('pf.vf0'), await connect('pf.vf1')];
  const page = greedy.allocate(4096);
  const scatter = async () => {
    let count = 0;
    while (
      await greedy.map(count * GiB, page).then(
        () => true,
        ({ code }) => (expect(code).toBe('ENOMEM'), false),
      )
    )
      count++;
    return count;
  };
  // Each takes two tables, and half of the 4 MiB is to be had.
  const count = await scatter();
  expect(count).toBe(256);
  await other.map(0, other.allocate(4096));
  expect(await fill(other, 0)).toBe(DONE);
  await other.unmap(0);
  for (let i = 0; i < count; i++) await greedy.unmap(i * GiB);
  expect(machine.memory.regions).toHaveLength(regions);
  expect(await scatter()).toBe(count);
});

test("memory that refuses a DMA is no finding against an M4U's table", async () => {
  const client = await (await engine('mt8192')).connectRaw();
  const fd = memoryFile(4096);
  await client.call(2, mapPayload(0, 4096), [fd]);
  ftruncateSync(fd, 0);
  closeSync(fd);
  await expect(fill(client, 0)).rejects.toThrow('hung up');
});

test('an interrupt comes while the client does nothing but wait', async () => {
  const client = await (await start('smmuv3', ['edu,id=edu'], ['edu'])).connect();
  const [irq] = await client.enableInterrupts('msi');
  await client.map(0, client.allocate(4096));
  await client.region(0).write(0x80, pack(0n, 0x40000n, 4n, 5n));
  expect(await irq.wait()).toBe(1);
});

test('with decoding off a BAR reads all ones, since an error reply would hang rust-vmm', async () => {
  const client = await (await engine('smmuv3')).connectRaw();
  await client.call(10, writePayload(7, 4, pack(0)));
  await client.call(10, writePayload(0, 0x0c, pack(5)));
  expect((await client.call(9, readPayload(0, 0, 4))).subarray(16)).toEqual(pack(-1));
  await client.call(10, writePayload(7, 4, pack(2)));
  expect((await client.call(9, readPayload(0, 0x0c, 4))).subarray(16)).toEqual(pack(0));
  expect((await client.call(9, readPayload(7, 0, 4096))).length).toBe(16 + 4096);
  expect(await client.errno(2, mapPayload(0, 4096, 0))).toBe(constants.errno.EINVAL);
});

test('with keepState, registers and configuration outlive a client, and its mappings do not', async () => {
  const { connect } = await engine('smmuv3', { set: { 'e.keepState': 'true' } });
  const first = await connect();
  await first.map(0, first.allocate(4096));
  await first.region(0).write32(0x0c, 5);
  await first.config.write32(0x10, 0xc0000000);
  first.close();
  const second = await connect();
  expect([await second.region(0).read32(0x0c), await second.config.read32(0x10), await fill(second, 0)]).toEqual([
    5,
    0xc0000004,
    FAULT,
  ]);
});

test('the error and request interrupts fire, and a device that has left answers ENODEV', async () => {
  const { connect, host, machine } = await start('smmuv3', ['root-port,id=port', 'dma-engine,id=e,bus=port'], ['e']);
  const client = await connect();
  const [[error], [request]] = [await client.enableInterrupts('error'), await client.enableInterrupts('request')];
  await client.map(0, client.allocate(4096));
  machine.pci!.function('e').reportError('CompleterAbort');
  expect([await error.wait(), request.take()]).toEqual([1, 0]);
  host.unplug('e');
  expect(await request.wait()).toBe(1);
  await expect(client.region(0).read32(0)).rejects.toMatchObject({ code: 'ENODEV' });
  await client.unmap(0);
});
