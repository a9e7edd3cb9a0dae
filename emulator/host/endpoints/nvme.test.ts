import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createMachine, Host } from 'iommulab';
import { describe, expect, it } from 'vitest';
import { Random } from '../../../devices/core/random.js';
import { temporaryFolder } from '../../util/cleanup.js';
import { packagePath } from '../../util/paths.js';
import { enableController, QueuePair } from './nvme.js';

/** Commands are spelled out as dwords of the specification, so that a wrong layout cannot agree with itself. */
function command(opcode, { nsid = 0, pointer = [], sgl = false }, ...fromDword10) {
  const words = new Uint32Array(16);
  words.set([opcode | (sgl ? 1 << 14 : 0), nsid]);
  words.set(new Uint32Array(BigUint64Array.from(pointer).buffer), 6);
  words.set(fromDword10, 10);
  return words;
}
const write = (pointer, block, blocks, sgl = false) => command(1, { nsid: 1, pointer, sgl }, block, 0, blocks - 1);
const read = (pointer, block, blocks, sgl = false) => command(2, { nsid: 1, pointer, sgl }, block, 0, blocks - 1);
const manage = (action, id, resource = 0, count = 0) => command(0x1c, {}, (id << 16) | (resource << 8) | action, count);
const descriptor = (type, address, length) => [address, (BigInt(type) << 60n) | BigInt(length)];
const CSTS = 0x1c;

function boot(properties = '') {
  const machine = createMachine('smmuv3', { devices: [`nvme,id=disk${properties}`] });
  return { machine, host: new Host(machine) };
}

function open(host, id = 'disk') {
  const device = host.device(id);
  const admin = enableController(device);
  const io = new QueuePair(device, 1);
  const size = (QueuePair.ENTRIES - 1) << 16;
  expect(admin.run(command(5, { pointer: [io.completions.iova] }, size | 1, 3)).status).toBe(0);
  expect(admin.run(command(1, { pointer: [io.submissions.iova] }, size | 1, 0x10001)).status).toBe(0);
  const buffer = device.allocateDma(64 * 1024);
  const identify = (cns, nsid = 0) => {
    expect(admin.run(command(6, { nsid, pointer: [buffer.iova] }, cns)).status).toBe(0);
    return Buffer.from(buffer.bytes.subarray(0, 4096));
  };
  const list = (doublewords) => {
    const page = device.allocateDma(4096);
    page.bytes.set(new Uint8Array(BigUint64Array.from(doublewords).buffer));
    return page.iova;
  };
  const status = () => device.bus.read(device.registers().base + CSTS, 4);
  return { device, admin, io, buffer, identify, list, status };
}

describe('data', () => {
  const data = new Random(1).bytes(5 * 4096);

  it('identifies a 1.4 controller with 256 MiB of 512-byte blocks and 7 secondary controllers', () => {
    const { identify } = open(boot().host);
    const [controller, namespace] = [identify(1), identify(0, 1)];
    expect([controller.toString('latin1', 4, 24), controller.readUInt32LE(80)]).toEqual(['disk'.padEnd(20), 0x10400]);
    expect([namespace.readBigUInt64LE(0), namespace[130]]).toEqual([524288n, 9]);
    expect([identify(2).readUInt32LE(0), identify(0x15)[0]]).toEqual([1, 7]);
  });

  it('writes through a chained PRP list, and reads back through SGL segments with a bit bucket', () => {
    const { device, io, buffer, list } = open(boot().host);
    const page = (index) => buffer.iova + BigInt(index * 4096);
    buffer.bytes.set(data, 512);
    const first = device.allocateDma(4096);
    first.bytes.set(new Uint8Array(BigUint64Array.of(page(1), list([2, 3, 4, 5].map(page))).buffer), 4080);
    expect(io.run(write([page(0) + 512n, first.iova + 4080n], 7, 40)).status).toBe(0);

    buffer.bytes.fill(0);
    const last = list([...descriptor(0, page(8) + 1n, 20480 - 1000)]);
    const segment = list([...descriptor(0, page(0) + 3n, 100), ...descriptor(1, 0n, 900), ...descriptor(3, last, 16)]);
    expect(io.run(read(descriptor(2, segment, 48), 7, 40, true)).status).toBe(0);
    expect(buffer.bytes.slice(3, 104)).toEqual(Uint8Array.of(...data.subarray(0, 100), 0));
    expect(buffer.bytes.slice(8 * 4096 + 1, 8 * 4096 + 1 + 19480)).toEqual(data.subarray(1000));
  });

  it('answers each bad command with its status, and goes on', () => {
    const { admin, io, buffer, list, device } = open(boot().host);
    const loop = device.allocateDma(4096);
    loop.bytes.set(new Uint8Array(BigUint64Array.from(descriptor(2, loop.iova, 16)).buffer));
    const statuses = (queue, commands) => commands.map((each) => queue.run(each).status);
    expect(
      statuses(io, [
        command(0x7f, { nsid: 1 }),
        command(2, { nsid: 2 }),
        read([buffer.iova], 524288, 1),
        read([buffer.iova], 0, 1025),
        read([buffer.iova, buffer.iova + 8n], 0, 16),
        read([0x7000_0000_0000n], 0, 1),
        read(descriptor(0, buffer.iova, 100), 0, 1, true),
        read(descriptor(4, buffer.iova, 512), 0, 1, true),
        read(descriptor(2, loop.iova, 16), 0, 1, true),
        read(descriptor(3, list(descriptor(3, buffer.iova, 16)), 16), 0, 1, true),
        read([buffer.iova], 0, 1),
      ]),
    ).toEqual([0x01, 0x0b, 0x80, 0x02, 0x13, 0x04, 0x0f, 0x11, 0x0e, 0x0d, 0]);
    expect(
      statuses(admin, [
        command(4, {}, 1),
        command(5, { pointer: [buffer.iova] }, 0x10001, 1),
        command(5, { pointer: [buffer.iova] }, 2, 1),
        command(5, { pointer: [buffer.iova] }, 0x10002, 0xffff0003),
        command(1, { pointer: [buffer.iova] }, 0x10002, 0x50001),
        command(2, { pointer: [buffer.iova] }, 0x7f),
        command(0, {}, 1),
        command(4, {}, 1),
      ]),
    ).toEqual([0x10c, 0x101, 0x102, 0x108, 0x100, 0x109, 0, 0]);
  });

  it('reports a bad doorbell as an event, and an unreachable queue as a fatal status', () => {
    const { host } = boot();
    const { device, admin, io, status } = open(host);
    admin.submit(command(0x0c, {}));
    device.bus.write(device.registers().base + 0x1008, 4, 1000);
    expect(admin.reap()).toEqual({ status: 0, result: 0x10100 });
    io.completions.free();
    io.submit(command(0, { nsid: 1 }));
    host.run(1000);
    expect(status() & 2).toBe(2);
  });

  it.each(['wired', 'msix'])('interrupts by %s', (kind) => {
    const { host } = boot();
    const { device, io } = open(host);
    const vectors = [];
    const interrupts = device.requestInterrupts({ kind }, (vector) => {
      vectors.push(vector);
      interrupts.setMasked(vector, true);
    });
    io.run(command(0, { nsid: 1 }));
    interrupts.setMasked(0, false);
    host.run(1000);
    expect(vectors).toEqual([0]);
  });
});

describe('secondary controllers', () => {
  it('come online with numvfs, each with a namespace of its own', () => {
    const { host } = boot(',numvfs=2,autoOnline=false');
    const disks = ['disk.vf0', 'disk.vf1'].map((id) => open(host, id));
    disks.forEach(({ io, buffer }, index) => {
      buffer.bytes.fill(index + 1);
      io.run(write([buffer.iova], 0, 1));
      buffer.bytes.fill(0);
    });
    for (const { io, buffer } of disks) io.run(read([buffer.iova], 0, 1));
    expect(disks.map(({ buffer }) => buffer.bytes[511])).toEqual([1, 2]);
  });

  it('follow virtualization management, and go offline with the primary', () => {
    const { host } = boot(',numvfs=1');
    const { admin, identify, device } = open(host);
    const run = (...operands) => admin.run(manage(...operands)).status;
    expect([run(8, 1, 0, 6), run(8, 8, 0, 2), run(8, 1, 2, 2), run(8, 1, 0, 2), run(8, 1, 1, 1)]).toEqual([
      0x121, 0x11f, 0x122, 0, 0,
    ]);
    expect([run(8, 2, 0, 2), run(8, 2, 1, 1), run(9, 2)]).toEqual([0, 0, 0x120]);
    expect(() => enableController(host.device('disk.vf0'))).toThrow('fatal status');
    expect([run(9, 1), run(8, 1, 0, 3)]).toEqual([0, 0x120]);
    expect(identify(0x15).toString('hex', 32, 46)).toBe('0100000001000000010002000100');

    const secondary = open(host, 'disk.vf0');
    expect(secondary.admin.run(manage(7, 1)).status).toBe(0x01);
    enableController(device);
    expect(secondary.status()).toBe(2);
  });
});

describe('a namespace in a file', () => {
  const folder = temporaryFolder().path;

  it('is not made by building the machine, and takes the size of a file that exists', () => {
    boot(`,file=${folder}/absent.img`).machine.close();
    expect(existsSync(`${folder}/absent.img`)).toBe(false);
    writeFileSync(`${folder}/old.img`, Buffer.alloc(8192, 0x5a));
    const { identify, io, buffer } = open(boot(`,file=${folder}/old.img`).host);
    expect(identify(0, 1).readUInt32LE(0)).toBe(16);
    io.run(read([buffer.iova], 15, 1));
    expect(buffer.bytes[511]).toBe(0x5a);
    expect(() => boot(`,file=${folder}/no/such.img`)).toThrow('cannot keep a namespace in');
  });

  it('keeps a flushed write through kill -9', async () => {
    const file = join(folder, 'killed.img');
    const script = `
      import { createMachine, Host } from ${JSON.stringify(packagePath('dist/index.js'))};
      const host = new Host(createMachine('smmuv3', { devices: [{ type: 'nvme', file: process.argv[1], size: '1M' }] }));
      const device = host.device('nvme0');
      device.enable();
      const [asq, acq, sq, cq, data] = [0, 0, 0, 0, 0].map(() => device.allocateDma(4096));
      const poke = (offset, value) => device.bus.write(device.registers().base + offset, 4, Number(value));
      const put = (queue, slot, words) => queue.bytes.set(new Uint8Array(Uint32Array.from(words, Number).buffer), 64 * slot);
      for (const [offset, value] of [[0x24, 0x30003], [0x28, asq.iova], [0x30, acq.iova], [0x14, 0x460001]]) poke(offset, value);
      put(asq, 0, [5, 0, 0, 0, 0, 0, cq.iova, 0, 0, 0, 0x30001, 1]);
      put(asq, 1, [1, 0, 0, 0, 0, 0, sq.iova, 0, 0, 0, 0x30001, 0x10001]);
      poke(0x1000, 2);
      data.bytes.fill(0xc3);
      put(sq, 0, [1, 1, 0, 0, 0, 0, data.iova, 0, 0, 0, 2, 0, 0]);
      put(sq, 1, [0, 1]);
      poke(0x1008, 2);
      host.wait('the flush', () => cq.bytes[30] === 1);
      process.kill(process.pid, 'SIGKILL');`;
    const child = spawn(process.execPath, ['--input-type=module', '-e', script, file], { stdio: 'inherit' });
    expect((await once(child, 'exit'))[1]).toBe('SIGKILL');
    expect(readFileSync(file).subarray(1023, 1537)).toEqual(Buffer.from([0, ...Buffer.alloc(512, 0xc3), 0]));
  });
});
