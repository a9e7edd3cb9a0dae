import { describe, expect, test } from 'vitest';
import { at, Bench, legacyFixture, SID, word } from './bench.js';

describe('identification', () => {
  test('the default unit', () => {
    const bench = new Bench();
    expect(bench.read32(0x00)).toBe(0x50);
    expect(bench.read64(0x08)).toBe(0xd9e4_078c_602f_0606n);
    expect(bench.read64(0x10)).toBe(0x0033_ef9e_a4f0_50dfn);
  });

  test.each([
    [{ cachingMode: true }, 0x80n, 0n],
    [{ domainIds: 16 }, 0x6n, 0n],
    [{ addressBits: 57 }, word(0x800, at(0x2f ^ 0x38, 16), at(36 ^ 45, 48)), 0n],
    [{ pages1G: false }, word(at(1, 35), at(1, 56)), 0n],
    [{ pageInvalidation: false }, word(at(1, 39), at(36, 48)), 0n],
    [{ enhancedRootPointers: false }, at(3, 62), 0n],
    [{ coherent: false }, 0n, word(1, at(1, 48))],
    [{ ats: false }, 0n, word(4, at(1, 29), at(1, 33), at(3, 41))],
    [{ interruptRemapping: false }, word(at(1, 59), at(1, 62)), word(0x18, 0xf0_0000)],
    [{ secondStage: false }, 0n, word(at(1, 26), at(3, 45))],
    [{ scalable: false }, word(at(1, 56), at(1, 60)), 0x0023_ed9c_a400_0000n],
  ])('%o changes just its own bits', (properties, cap, ecap) => {
    const [usual, changed] = [new Bench(), new Bench(properties)];
    expect([0x08, 0x10].map((offset) => usual.read64(offset) ^ changed.read64(offset))).toEqual([cap, ecap]);
  });

  test('the registers of an absent feature read as zero', () => {
    const bench = new Bench({ queuedInvalidation: false });
    for (const offset of [0x88, 0x90, 0xa0, 0xb8, 0xc0, 0xd0, 0xe0]) {
      bench.write64(offset, 2n ** 64n - 1n);
      expect(bench.read64(offset)).toBe(0n);
    }
    bench.command('QIE');
    expect(bench.read32(0x1c)).toBe(0);
  });
});

describe('global commands', () => {
  test('each shows in GSTS, and GCMD reads as zero', () => {
    const bench = new Bench();
    for (const name of ['SRTP', 'QIE', 'SIRTP', 'IRE', 'CFI', 'TE'] as const) bench.command(name);
    expect([bench.read32(0x18), bench.read32(0x1c)]).toEqual([0, 0xc780_0000]);
    for (const name of ['TE', 'CFI', 'IRE', 'QIE'] as const) bench.command(name, false);
    expect(bench.read32(0x1c)).toBe(0x4100_0000);
  });

  test('without translation, DMA passes and a translated request does not', () => {
    const bench = new Bench();
    expect(bench.write(0x1234)).toBe(0x1234);
    expect(bench.write(0x1234, { translated: true })).toBe('unrecorded');
    expect(bench.translate(0x1000, false)).toBe('unsupported-request');
  });

  test.each([true, false])('RTADDR counts from SRTP on, which empties the caches if ESRTPS is %s', (enhanced) => {
    const { bench, second } = legacyFixture({ enhancedRootPointers: enhanced });
    bench.map(second, 0, 0x5003);
    bench.write64(0x20, bench.allocate());
    expect(bench.read(0)).toBe(0x5000);
    bench.command('SRTP');
    expect(bench.read(0)).toBe(enhanced ? 'fault 0x01' : 0x5000);
  });

  test.each([
    [2, {}, 'fault 0x30'],
    [1, { scalable: false }, 'fault 0x30'],
    [3, { abortDma: false }, 'fault 0x30'],
    [3, {}, 'fault 0x33'],
  ])('mode %i with %o', (mode, properties, result) => {
    expect(new Bench(properties).enable(mode).read(0)).toBe(result);
  });

  test('a reset brings back the first state', () => {
    const { bench } = legacyFixture();
    bench.send(true, 0);
    bench.unit.reset();
    expect(bench.unit.registers.words).toEqual(new Bench().unit.registers.words);
    expect(bench.write(0x1000)).toBe(0x1000);
  });
});

describe('fault recording', () => {
  const FAULT_EVENT = { address: 0xfee0_1000, data: 0x41 };
  const withEvent = (properties = {}) => {
    const bench = new Bench(properties).enable(0);
    bench.write32(0x3c, 0x41);
    bench.write32(0x40, 0xfee0_1000);
    return bench;
  };

  test('a record has the page, the source, the type and the PASID', () => {
    const bench = new Bench().enable(0);
    bench.send(true, 0x1234_5678_9abc);
    bench.send(false, 0x2000, { pasid: 0xabcde, privileged: true, sid: 0xfffe });
    bench.send(false, 0x3000, { translated: true });
    bench.translate(0x4000, true);
    bench.requestPage(0x5000);
    expect([1, 2, 3, 4, 5].map(() => bench.takeRecord())).toEqual([
      [0x1234_5678_9000n, 0x8000_0001_0000_0108n],
      [0x2000n, 0xcabc_de31_a000_fffen],
      [0x3000n, 0xe000_0001_0000_0108n],
      [0x4000n, 0xd000_0001_0000_0108n],
      [0x5000n, 0x8000_0032_1000_0108n],
    ]);
  });

  test('records fill in a ring, and an overflow loses faults until it is cleared', () => {
    const bench = withEvent({ faultRecords: 3 });
    bench.write(0);
    for (const page of [1, 2, 3]) bench.send(true, page << 12);
    expect(bench.read32(0x34)).toBe(0x102);
    bench.send(true, 0x4000);
    expect(bench.read32(0x34)).toBe(0x103);
    expect([1, 2, 3].map(() => bench.takeRecord()?.[0])).toEqual([0x1000n, 0x2000n, 0x3000n]);
    expect(bench.write(0)).toBe('unrecorded');
    expect(bench.read32(0x34) & 3).toBe(1);
    bench.write32(0x34, 1);
    expect(bench.write(0)).toBe('fault 0x01');
  });

  test('the ring starts again when both kinds of remapping are off', () => {
    const bench = withEvent();
    bench.write(0);
    bench.command('TE', false);
    bench.command('TE');
    bench.send(true, 0);
    expect(bench.read32(0x34)).toBe(0x002);
  });

  test('only F of a record can be written', () => {
    const bench = withEvent();
    bench.send(true, 0x1000);
    bench.write64(0x600, 0);
    bench.write64(0x608, 2n ** 63n - 1n);
    bench.write32(0x34, 2);
    expect(bench.read32(0x34)).toBe(2);
    expect(bench.takeRecord()).toEqual([0x1000n, word(at(1, 63), at(1, 32), SID)]);
  });

  test('the event is held while masked, and sent once for all pending faults', () => {
    const bench = withEvent();
    bench.send(true, 0);
    expect([bench.read32(0x38), bench.messages]).toEqual([0xc000_0000, []]);
    bench.write32(0x38, 0);
    bench.send(true, 0);
    expect([bench.read32(0x38), bench.messages]).toEqual([0, [FAULT_EVENT]]);
    bench.takeRecord();
    bench.takeRecord();
    bench.send(true, 0);
    expect(bench.messages).toEqual([FAULT_EVENT, FAULT_EVENT]);
  });

  test('servicing the faults withdraws a masked event', () => {
    const bench = withEvent();
    bench.write(0);
    expect(bench.read32(0x38)).toBe(0x8000_0000);
    bench.write32(0x38, 0);
    expect(bench.messages).toEqual([]);
  });

  test('the upper address holds the upper bits of an x2APIC ID', () => {
    const bench = withEvent();
    bench.write32(0x44, 0x1234_5600);
    bench.write32(0x38, 0);
    bench.write(0);
    expect(bench.messages).toEqual([{ address: 0xfee0_1560, data: 0x1234_0041 }]);
  });
});
