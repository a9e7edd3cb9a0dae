import { truncateSync } from 'node:fs';
import { join } from 'node:path';
import { createMachine, defineDevice, pageOf } from 'iommulab';
import { describe, expect, test } from 'vitest';
import { NO_PASID } from '../../../devices/core/dma.js';
import { Random } from '../../../devices/core/random.js';
import { differences, restoredCopy } from '../../snapshot/testing/copies.js';
import { temporaryFolder } from '../../util/cleanup.js';
import { CAP, Config, ECAM, EXT } from './testing/config.js';
import { RAM } from './testing/fabric.js';
import { Twins } from './testing/twins.js';

const BOARD = {
  ...{ version: 1, name: 'plain', cpu: 'arm64', ram: [{ base: 0x4000_0000, size: '16M' }] },
  pci: { ecam: ECAM, window: { base: 0x2000_0000, size: '64M' } },
};

describe('the fabric', () => {
  test('keeps the cards that came and went, and one that waits for its slot to get power', () => {
    const devices = ['root-port,id=a', 'edu,id=gone,bus=a', 'root-port,id=b', 'nvme,id=card,bus=b'];
    const machine = createMachine(BOARD, { devices });
    for (const id of ['gone', 'card']) machine.unplug(id, { surprise: true });
    const expressOf = (each) => new Config(each, 0x10).cap(CAP.express);
    expressOf(machine).write(0x18, 0x700, 2);
    machine.plug('dma-engine,id=card,bus=b');
    const copy = restoredCopy(machine);
    expect(differences(machine, copy)).toEqual([]);
    const pressed = () => expressOf(copy).read(0x1a, 1) & 1;
    copy.clock.advance(249e6);
    expect(pressed()).toBe(0);
    copy.clock.advance(1e6);
    expect(pressed()).toBe(1);
  });

  test('keeps a stalled write that will reset its sender', () => {
    const twins = new Twins(['probe a'], new Random(1));
    twins.take((fabric) => {
      const express = fabric.enumerate().config('a').capabilities().get(CAP.express);
      fabric.iommu.stalls = true;
      expect(fabric.probe('a').send(ECAM + 0x8000 + express + 8, 0x8000)).toBe('pending');
    });
    twins.replaceCopy();
    twins.take((fabric) => {
      fabric.iommu.resume();
      expect(fabric.probe('a').resets).toEqual(['function']);
    });
  });

  test('leaves nothing of an earlier request in one that waits for a peer', () => {
    const twins = new Twins(['probe a addr=1', 'probe b addr=1.1'], new Random(1));
    twins.take((fabric) => fabric.enumerate().probe('a').send(RAM));
    twins.replaceCopy();
    twins.take((fabric) => fabric.probe('a').channel.write(pageOf(fabric.bar('b')), 0, new Uint8Array(4)));
    expect(twins.replaceCopy().parts.a.model.dma.request).toMatchObject({ requester: 8, streamId: 0 });
  });

  test('can be saved right after a card has left with a page response on its way', () => {
    const twins = new Twins(['root-port rp', 'probe a bus=rp'], new Random(1));
    twins.take((fabric) => {
      const pri = fabric.enumerate().config('a').ext(EXT.pri);
      pri.write(0x0c, 1);
      pri.update(0x04, 1);
      expect(fabric.probe('a').pci.requestPage({ page: 1, read: true, write: false, group: 0, last: true })).toBe(
        'sent',
      );
      fabric.iommu.link.respond(0x100, { pasid: NO_PASID, group: 0, code: 'success' });
      fabric.pci.unplug('a', true);
    });
    expect(twins.replaceCopy().parts).not.toHaveProperty('a');
  });
});

describe('nvme', () => {
  const namespaceOf = (machine) => machine.pci.function('disk').model.subsystem.namespaceOf(0);
  const lastByte = (machine) => {
    const data = new Uint8Array(1);
    namespaceOf(machine).read(namespaceOf(machine).size - 1, data);
    return data[0];
  };

  test('keeps the blocks that are in RAM', () => {
    const machine = createMachine(BOARD, { devices: ['nvme,id=disk,size=1024G'] });
    namespaceOf(machine).write(2 ** 40 - 1, Uint8Array.of(7));
    expect(lastByte(restoredCopy(machine))).toBe(7);
  });

  test('takes a file as it finds it, unless its size has changed', () => {
    const folder = temporaryFolder();
    const file = join(folder.path, 'disk.img');
    const machine = createMachine(BOARD, { devices: [{ type: 'nvme', id: 'disk', file }] });
    namespaceOf(machine).write(2 ** 28 - 1, Uint8Array.of(7));
    const copy = restoredCopy(machine);
    namespaceOf(machine).write(2 ** 28 - 1, Uint8Array.of(8));
    expect(lastByte(copy)).toBe(8);
    truncateSync(file, 4096);
    expect(() => restoredCopy(machine)).toThrow('the namespace had 268435456 bytes, and now has 4096');
    for (const each of [machine, copy]) each.close();
    folder.remove();
  });
});

describe('a device of your own', () => {
  /** A write to it starts a timer, and then a read of the address that was written. Its register has the result. */
  function build(listed) {
    const type = defineDevice({
      name: 'reader',
      pci: () => ({
        ...{ vendorId: 1, deviceId: 1, classCode: 0, ignoresBusMaster: true, bars: { 0: { size: 16 } } },
        create(pci) {
          const words = new Uint32Array(2);
          const dma = pci.dmaChannel();
          const timer = pci.timer('delay', () => dma.read(pageOf(words[0]), 0, new Uint8Array(words.buffer, 4)));
          const write = (_offset, _size, address) => ((words[0] = address), timer.arm(100));
          const parts = { words, dma, timer, count: 5 };
          const snapshot = listed && Object.fromEntries(listed.map((name) => [name, parts[name]]));
          return { bars: { 0: { read: () => words[1], write } }, snapshot };
        },
      }),
    });
    const machine = createMachine(BOARD, { devices: ['reader,id=mine'], deviceTypes: [type] });
    const registersOf = (each) => each.pci.function('mine').model.bars[0];
    registersOf(machine).write(0, 4, ECAM);
    // A read of registers waits for a timer of the bus, which this leaves due.
    const startRead = () => machine.clock.advanceTo(100, 1);
    return { save: () => restoredCopy(machine, [type]), startRead, registersOf };
  }

  test.each([false, true])('goes on with what its snapshot lists, with a read pending: %s', (pending) => {
    const { save, startRead, registersOf } = build(['words', 'dma', 'timer']);
    if (pending) startRead();
    const copy = save();
    expect(registersOf(copy).read()).toBe(0);
    copy.clock.advance(100);
    expect(registersOf(copy).read()).toBe(0x1b001234);
  });

  test('has a timer and a DMA channel on the platform bus too', () => {
    const type = defineDevice({
      name: 'writer',
      platform(context) {
        const dma = context.dmaChannel();
        const timer = context.timer('delay', () => dma.write(0x40000, 0, Uint8Array.of(7)));
        return { size: 16, registers: { read: () => 0, write: () => timer.arm(100) }, snapshot: { dma, timer } };
      },
    });
    const machine = createMachine(BOARD, { devices: ['writer,base=0x9000000'], deviceTypes: [type] });
    machine.memory.write(0x900_0000, 4, 1);
    const copy = restoredCopy(machine, [type]);
    copy.clock.advance(100);
    expect([machine, copy].map(({ memory }) => memory.read(0x4000_0000, 1))).toEqual([0, 7]);
  });

  test.each([
    [undefined, false, /mine cannot be in a snapshot, since its model has no "snapshot"/],
    [['count'], false, /"snapshot" of mine, count is no RegisterFile/],
    [['words', 'dma'], false, /the timer mine\.delay/],
    [['words', 'timer'], true, /the DMA that mine has under way/],
    [['dma', 'timer'], true, /mine.*the buffer of a DMA is not stored/],
  ])('is refused by name with the snapshot %j', (listed, pending, message) => {
    const { save, startRead } = build(listed);
    if (pending) startRead();
    expect(save).toThrow(message);
  });
});
