/** Clients that mix sense and nonsense, with a whole machine behind the socket. Numbers are the specification's own. */
import { closeSync, fstatSync, ftruncateSync, openSync, readSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Random } from '../../devices/core/random.js';
import { fuzz } from '../../scripts/fuzzing.js';
import { createMachine } from '../machine/create.js';
import { EventFd } from '../native/eventfd.js';
import { temporaryFolder } from '../util/cleanup.js';
import { assignDevices } from './assign.js';
import {
  frame,
  heldBy,
  irqPayload,
  mapPayload,
  memoryFile,
  pack,
  RawClient,
  type RawMessage,
  enginePayloads,
  readPayload,
  unmapPayload,
  versionPayload,
  writePayload,
} from './testing.js';

const [VERSION, MAP, UNMAP, SET_IRQS, READ, WRITE, DMA_READ, DMA_WRITE, RESET] = [1, 2, 3, 8, 9, 10, 11, 12, 13];
const [REPLY, NO_REPLY, ERROR] = [1, 0x10, 0x20];
const PAGE = 4096;
const PAGES = 32;
const BOARDS = ['smmuv3', 'vtd', 'smmuv3', 'vtd', 'mt8173', 'mt8192', 'dra7'];
const EDGES = [0, 1, 16, 0xfff, PAGE, 1 << 20, 0xfee00000, 0x7fffffff, 0x80000000, 0xfffff000, 0xffffffff];
const seen = { mapped: 0, refused: 0, answered: 0, misanswered: 0, written: 0, interrupts: 0, shrunk: 0, dropped: 0 };

class Rogue {
  readonly client: RawClient;
  readonly file = memoryFile(PAGES * PAGE);
  readonly eventfds = [new EventFd(), new EventFd()];
  readonly others: number[];
  /** What the server has accepted. */
  mappings: { address: number; size: number; flags: number; shared: boolean }[] = [];
  readonly everWritable = new Set<number>();
  readonly owed: RawMessage[] = [];
  /** It has done something for which the server may hang up. */
  offended = false;
  id = 0;

  constructor(
    path: string,
    folder: string,
    readonly random: Random,
  ) {
    this.client = new RawClient(path);
    this.others = [openSync(folder, 'r'), openSync(`/proc/self/fd/${this.file}`, 'r'), memoryFile(0)];
  }

  async call(command: number, payload: Buffer, fds: number[] = []): Promise<RawMessage> {
    const { client, random } = this;
    const bytes = frame(command, payload, 0, (this.id = random.below(0x10000)));
    const cut = random.below(8) ? bytes.length : 1 + random.below(bytes.length);
    await client.send(bytes.subarray(0, cut), fds);
    await client.send(bytes.subarray(cut));
    const [requests, before]: [RawMessage[], Rogue['mappings']] = [[], this.mappings];
    let message = await client.next();
    for (; !(message.flags & REPLY); message = await client.next()) requests.push(message);
    expect([message.id, message.command, message.flags]).toEqual([this.id, command, message.error ? 0x21 : REPLY]);
    // EIO is what an exception that nobody meant turns into.
    expect(message.error, `command ${command} with ${payload.toString('hex')}`).not.toBe(constants.errno.EIO);
    if (message.error) seen.refused++;
    else this.follow(command, payload, fds);
    // The device may use a mapping before the reply that confirms it, and until the one that confirms its end.
    for (const request of requests) this.owe(request, [...before, ...this.mappings]);
    return message;
  }

  follow(command: number, payload: Buffer, fds: number[]) {
    if (command !== MAP && command !== UNMAP) return;
    const flags = payload.readUInt32LE(4);
    const u64 = (at: number) => Number(payload.readBigUInt64LE(at));
    if (command === UNMAP) {
      const stays = ({ address }) => flags === 0 && (address < u64(8) || address >= u64(8) + u64(16));
      this.mappings = this.mappings.filter(stays);
      return;
    }
    const [offset, address, size] = [8, 16, 24].map(u64);
    expect(this.mappings.some((old) => old.address < address + size && address < old.address + old.size)).toBe(false);
    this.mappings.push({ address, size, flags, shared: fds.length > 0 });
    seen.mapped++;
    if (fds[0] === this.file && flags & 2) for (let at = 0; at < size; at += PAGE) this.everWritable.add(offset + at);
  }

  owe(request: RawMessage, mappings: Rogue['mappings']) {
    const [first, count] = [0, 8].map((at) => Number(request.payload.readBigUInt64LE(at)));
    const home = mappings.find(({ address, size }) => address <= first && first + count <= address + size);
    expect(home?.shared, 'a request by message must be for memory that is mapped that way').toBe(false);
    expect(home!.flags & { [DMA_READ]: 1, [DMA_WRITE]: 2 }[request.command]!).not.toBe(0);
    this.owed.push(request);
  }

  async answer() {
    const { random, owed } = this;
    const [{ command, id, payload }] = random.below(10) ? owed.splice(random.below(owed.length), 1) : owed;
    const data = Buffer.alloc(command === DMA_READ ? payload.readUInt32LE(8) : 0, 0x5a);
    const reply = pack(payload.subarray(0, 16), data);
    const proper = random.below(3) > 0;
    seen[proper ? 'answered' : 'misanswered']++;
    if (proper) return this.client.send(frame(command, reply, REPLY, id));
    const flags = random.pick([REPLY, REPLY | ERROR, REPLY | NO_REPLY]);
    const bytes = frame(random.pick([command, DMA_READ, MAP]), this.damage(reply), flags, id ^ random.below(2));
    await this.client.send(bytes, this.anyFds());
  }

  damage(payload: Buffer): Buffer {
    const { random } = this;
    if (random.below(4) === 0) return Buffer.concat([payload], random.below(payload.length + 9));
    const copy = Buffer.from(payload);
    const value = random.pick([random.pick(EDGES), random.below(10), random.uint32(), 2 ** random.below(32)]);
    if (copy.length >= 4) copy.writeUInt32LE(value, 4 * random.below(Math.min(10, copy.length >> 2)));
    return copy;
  }

  anyFds(): number[] {
    const all = [this.file, this.eventfds[0].fd, ...this.others];
    return Array.from({ length: this.random.pick([0, 1, 1, 2, 17]) }, () => this.random.pick(all));
  }

  /** One or two commands that make sense. */
  commands(): [number, Buffer, number[]?][] {
    const { random, mappings, eventfds } = this;
    const pages = (limit: number) => PAGE * random.below(limit);
    const known = () => (mappings.length > 0 ? random.pick(mappings) : { address: 0, size: PAGE });
    const iova = () => (random.below(8) ? known().address : pages(2 * PAGES)) + random.below(PAGE);
    const map = () => {
      const payload = mapPayload(pages(2 * PAGES), PAGE + pages(4), random.pick([3, 3, 3, 1, 2]), pages(PAGES));
      return [[MAP, payload, random.below(2) ? [this.file] : []]];
    };
    const dma = () =>
      enginePayloads(
        random.pick([2, 3, 0x102, 0x103]),
        iova(),
        iova(),
        1 + random.below(2 * PAGE),
        random.below(2),
      ).map((payload) => [WRITE, payload]);
    const irq = () => {
      const flags = random.pick([0x24, 0x24, 0x24, 0x21, 0x09, 0x11, 0x14, 0x0c]);
      const count = flags & 4 ? 1 : random.below(2);
      const payload = irqPayload(flags, random.pick([0, 0, 1, 2, 2, 3, 4]), random.pick([0, 0, 1]), count);
      return [[SET_IRQS, payload, flags & 4 ? [random.pick(eventfds).fd] : []]];
    };
    const unmap = ({ address, size } = known()) => [
      [UNMAP, random.below(10) ? unmapPayload(address, size) : unmapPayload(0, 0, 2)],
    ];
    const data = () => random.bytes(random.pick([1, 2, 4, 8]));
    return random.pick([
      ...[map, map, map, dma, dma, dma, dma, irq, irq, unmap],
      () => [[READ, readPayload(random.pick([0, 7]), random.below(0x300), random.below(40))]],
      () => [[WRITE, writePayload(random.pick([0, 7]), random.below(0x300), data())]],
      () => [[WRITE, writePayload(7, 4, pack(6))]],
      () => [[15, pack(2n, 0xcn, 0, 4, 7n, 4n, 7, 2, 6n)]],
      () => [[random.pick([4, 5, 6, 7, RESET, random.below(20)]), pack(32, 0, random.below(10), 0, 0n, 0n)]],
    ])();
  }

  async step() {
    const { random, client } = this;
    while (this.owed.length > 0 && random.below(4)) await this.answer();
    if (random.below(20) === 0) random.pick(this.eventfds).signal();
    if (random.below(200) === 0) {
      this.offended = true;
      seen.shrunk++;
      ftruncateSync(this.file, random.below(PAGES * PAGE));
    }
    for (const [command, payload, fds] of this.commands()) {
      if (random.below(6) === 0) await this.call(command, this.damage(payload), fds);
      else if (random.below(20) === 0) await this.call(command, payload, this.anyFds());
      else if (command === WRITE && random.below(2)) await client.send(frame(command, payload, NO_REPLY));
      else await this.call(command, payload, fds);
    }
  }

  async play() {
    const { random } = this;
    const twin_socket = { supported: random.below(8) === 0 };
    const capabilities = { max_data_xfer_size: random.pick([512, 4096, 1 << 20]), migration: {}, twin_socket };
    const version = versionPayload(random.below(3), capabilities);
    this.offended = random.below(10) === 0;
    try {
      if ((await this.call(VERSION, this.offended ? this.damage(version) : version)).error) return;
      await this.call(WRITE, writePayload(7, 4, pack(6)));
      for (let steps = random.below(300); steps > 0; steps--) await this.step();
      // Its last words are no whole message.
      this.client.offer(this.damage(frame(MAP, mapPayload(0, PAGE))).subarray(0, random.below(48)), this.anyFds());
    } catch (error) {
      if (error.message !== 'hung up' || !this.offended) throw error;
      seen.dropped++;
    }
  }

  leave() {
    const { file, client, eventfds } = this;
    client.close();
    const page = Buffer.alloc(PAGE);
    for (let at = 0; at + PAGE <= fstatSync(file).size; at += PAGE) {
      readSync(file, page, 0, PAGE, at);
      if (page.every((byte) => byte === 0)) continue;
      expect(this.everWritable, 'the device wrote to a page that it was never given').toContain(at);
      seen.written++;
    }
    seen.interrupts += eventfds[0].take() + eventfds[1].take();
    for (const eventfd of eventfds) eventfd.close();
    for (const fd of [file, ...this.others, ...client.fds]) closeSync(fd);
  }
}

test('each command gets its reply, DMA stays within mappings, and a client leaves nothing behind', async () => {
  const folder = temporaryFolder();
  onTestFinished(folder.remove);
  const socket = join(folder.path, 'device');
  await fuzz(14, async (seed) => {
    const random = new Random(seed);
    const caches = random.pick(['faithful', 'hoard', 'lazy'] as const);
    const machine = createMachine(BOARDS[seed % BOARDS.length], { devices: ['dma-engine,id=e'], caches, seed });
    const log: string[] = [];
    machine.sanitizer.events.subscribe(({ message }) => log.push(`finding: ${message}`));
    const assigned = await assignDevices(machine, [{ device: 'e', socket }], (line) => log.push(line));

    /** An orderly client is served, and sees the same each time. */
    const visit = async () => {
      const [client, file] = [await RawClient.negotiate(socket), memoryFile(PAGE)];
      await client.errno(WRITE, writePayload(7, 4, pack(6)));
      // The first MSI maps its doorbell for good.
      const eventfd = new EventFd();
      await client.errno(SET_IRQS, irqPayload(0x24, 2, 0, 1), [eventfd.fd]);
      eventfd.close();
      await client.call(MAP, mapPayload(PAGE, PAGE), [file]);
      for (const payload of enginePayloads(3, 0, PAGE, 1)) await client.call(WRITE, payload);
      while ((await client.call(READ, readPayload(0, 0x120, 1)))[16] === 0);
      const byte = Buffer.alloc(1);
      readSync(file, byte, 0, 1, 0);
      expect(byte[0]).toBe(0xab);
      const state = { ...heldBy(process.pid), ...assigned.host.usage, regions: machine.memory.regions.length };
      client.close();
      closeSync(file);
      return state;
    };
    try {
      const before = await visit();
      const rogue = new Rogue(socket, folder.path, random);
      await rogue.play().finally(() => rogue.leave());
      expect(await visit()).toEqual(before);
      expect(log.filter((line) => !/ fault \(|^e: (refused|dropped the client)/.test(line))).toEqual([]);
    } finally {
      assigned.close();
      machine.close();
    }
  });
  expect(Object.entries(seen).filter(([, count]) => count === 0)).toEqual([]);
  if (process.env.IOMMULAB_FUZZ_SECONDS) console.error(seen);
});
