import { describe, expect, test } from 'vitest';
import { at, Bench, DATA, DOORBELL, NOWHERE, RAM, REG, S1_RW, S2_RW, SID, SYNC } from './bench.js';

describe('registers', () => {
  const ids = (bench) => ['IDR0', 'IDR1', 'IDR3', 'IDR5', 'IIDR', 'AIDR'].map((name) => bench.get(name));

  test('the ID registers offer everything by default', () => {
    expect(ids(new Bench())).toEqual([0x084f_769b, 0x0e73_9d14, 0x1714, 0x0100_0075, 0, 2]);
  });

  test('a feature that lacks what it needs goes too', () => {
    const [idr0, idr1] = ids(new Bench({ stage1: false, ats: false }));
    expect([idr0 & 0x1_0e03, idr1 & 0xffc0]).toEqual([1, 0]);
  });

  test.each([
    ['mmu-600', 0x483, 1, 0],
    ['mmu-700', 0x487, 2, 1],
    ['hisilicon', 0, 0, 0],
  ])('the preset %s has product %i, version 3.%i and RIL %i', (preset, product, minor, ril) => {
    const [, , idr3, , iidr, aidr] = ids(new Bench({ preset }));
    expect([iidr >>> 20, aidr, (idr3 >> 10) & 1]).toEqual([product, minor, ril]);
  });

  test.each([
    [{ stage1: false, stage2: false }, /both off/],
    [{ granules: '' }, /granules is empty/],
    [{ oas: 52, granules: '4K' }, /64K granule/],
  ])('%j is refused', (properties, message) => expect(() => new Bench(properties)).toThrow(message));

  test('an enabled SMMU ignores writes to what it is using', () => {
    const bench = new Bench().start();
    const guarded = ['CR1', 'CR2', 'STRTAB_BASE', 'STRTAB_BASE_CFG', 'CMDQ_BASE', 'CMDQ_CONS', 'EVENTQ_BASE'];
    for (const name of [...guarded, 'EVENTQ_PROD', 'PRIQ_BASE', 'PRIQ_PROD', 'EVENTQ_IRQ_CFG0', 'IDR0', 'GERROR']) {
      const before = bench.get(name);
      bench.set(name, before ^ 0x46);
      expect([name, bench.get(name)]).toEqual([name, before]);
    }
    bench.set('CR0', 0x08);
    bench.set('CR1', 0);
    expect([bench.get('CR0ACK'), bench.get('IRQ_CTRLACK'), bench.get('CR1')]).toEqual([0x08, 7, 0x35]);
  });

  test('absent features and address bits beyond the OAS read as zero', () => {
    const bench = new Bench({ ats: false, msi: false, stage2: false, oas: 40 });
    for (const name of ['STRTAB_BASE', 'PRIQ_BASE', 'EVENTQ_IRQ_CFG0']) bench.set(name, 2n ** 64n - 1n);
    for (const name of ['CR2', 'CR0']) bench.set(name, 0xffff_ffff);
    expect(bench.smmu.registers.read64(REG.STRTAB_BASE)).toBe(0x4000_00ff_ffff_ffc0n);
    expect(['PRIQ_BASE', 'EVENTQ_IRQ_CFG0', 'CR2', 'CR0ACK'].map((name) => bench.get(name))).toEqual([0, 0, 2, 0x0d]);
  });

  test('a reset disables the SMMU and empties its caches', () => {
    const bench = new Bench().start();
    const slot = bench.stage1().tables.map(0, DATA, S1_RW);
    bench.dma(0);
    bench.poke(slot, 0n);
    bench.smmu.reset();
    expect([bench.get('CR0'), bench.dma(DATA), bench.smmu.counters()['tlb.entries']]).toEqual([0, DATA, 0]);
  });
});

describe('the command queue', () => {
  test.each([0, 1, 3])('of 2^%i entries wraps, and may be full', (log2size) => {
    const bench = new Bench();
    bench.set('CMDQ_BASE', bench.cmdq + log2size);
    bench.set('CR0', 0x08);
    const size = 2 ** log2size;
    for (const round of [1, 2, 3]) {
      bench.submit(...Array(size).fill(SYNC));
      expect([bench.get('CMDQ_CONS'), bench.smmu.counters().CMD_SYNC]).toEqual([(round % 2) * size, round * size]);
    }
  });

  test('waits for CMDQEN, aligns its base and caps its size', () => {
    const bench = new Bench({ cmdqBits: 2 });
    bench.set('CMDQ_BASE', bench.cmdq + 0x20 + 5);
    bench.set('CMDQ_CONS', 0x23);
    for (const index of [3, 0]) bench.poke(bench.cmdq + 16 * index, ...SYNC);
    bench.set('CMDQ_PROD', 5);
    expect(bench.get('CMDQ_CONS')).toBe(3);
    bench.set('CR0', 0x08);
    expect([bench.get('CMDQ_CONS'), bench.get('CMDQ_BASE') & 31]).toEqual([5, 5]);
  });

  // prettier-ignore
  test.each([
    ['opcode 0', {}, [0x00n, 0n]],
    ['CMD_CFGI_VMS_PIDM', {}, [0x07n, 0n]],
    ['CMD_TLBI_EL3_ALL', {}, [0x18n, 0n]],
    ['CMD_TLBI_SNH_ALL', {}, [0x60n, 0n]],
    ['SSec', {}, [0x403n, 0n]],
    ['CS 11', {}, [0x3046n, 0n]],
    ['Resp 11', {}, [0x41n, 0x3000n]],
    ['an ATC span above 2^64', {}, [0x40n, 53n]],
    ['CMD_CFGI_CD without stage 1', { stage1: false }, [0x05n, 0n]],
    ['CMD_TLBI_NH_ASID without stage 1', { stage1: false }, [0x11n, 0n]],
    ['CMD_TLBI_S2_IPA without stage 2', { stage2: false }, [0x2an, 0n]],
    ['CMD_TLBI_S12_VMALL without stage 2', { stage2: false }, [0x28n, 0n]],
    ['CMD_TLBI_EL2_ALL without Hyp', { hyp: false }, [0x20n, 0n]],
    ['CMD_ATC_INV without ATS', { ats: false }, [0x40n, 0n]],
    ['CMD_PRI_RESP without PRI', { pri: false }, [0x41n, 0n]],
    ['CMD_RESUME without stalls', { stall: 'never' }, [0x44n, 0n]],
    ['CMD_STALL_TERM without stalls', { stall: 'never' }, [0x45n, 0n]],
    ["CMD_PREFETCH_CONFIG on HiSilicon's", { preset: 'hisilicon' }, [0x01n, 0n]],
  ])('stops at %s, and goes on when that is mended and acknowledged', (_, properties, command) => {
    const bench = new Bench(properties).start();
    const first = bench.get('CMDQ_PROD');
    bench.submit(SYNC, command, SYNC);
    bench.submit(SYNC);
    expect([bench.get('CMDQ_CONS'), bench.get('GERROR'), bench.interrupts]).toEqual([0x100_0001 + first, 1, ['gerror']]);
    bench.set('GERRORN', 1);
    expect([bench.get('GERROR'), bench.commandError]).toEqual([0, 1]);
    bench.poke(bench.cmdq + 16 * (first + 1), ...SYNC);
    bench.set('GERRORN', 0);
    expect([bench.get('CMDQ_CONS'), bench.commandError]).toEqual([first + 4, 0]);
  });

  test('a queue that cannot be read gives CERROR_ABT', () => {
    const bench = new Bench().start({ CMDQ_BASE: NOWHERE + 8 });
    expect(bench.get('CMDQ_CONS')).toBe(0x200_0000);
  });

  test('CMD_SYNC signals by wire, MSI or event', () => {
    const bench = new Bench().start();
    bench.submit(
      [at(7, 32) | 0x0046n, at(DOORBELL)],
      [0x1046n, 0n],
      [at(7, 32) | 0x1046n, at(DOORBELL)],
      [0x2046n, 0n],
    );
    bench.submit([0xcafe_f00d_0000_1046n, at(DATA + 4)]);
    expect(bench.interrupts).toEqual(['cmdq-sync', 7, 'cmdq-sync', 'cmdq-sync']);
    expect([bench.peek(DATA), bench.smmu.counters().wakeUpEvents]).toEqual([0xcafe_f00d_0000_0000n, 1]);
    bench.submit([0x1046n, at(NOWHERE)], SYNC);
    expect([bench.get('GERROR'), bench.get('CMDQ_CONS')]).toEqual([0x10, bench.get('CMDQ_PROD')]);
  });

  test('the longest queue is consumed in bounded passes', () => {
    const bench = new Bench();
    const commands = new Uint32Array(4 * 2 ** 19).map((_, index) => (index % 4 ? 0 : 0x46));
    bench.board.memory.writeWords(RAM, commands);
    bench.set('CMDQ_BASE', RAM + 19);
    bench.set('CR0', 0x08);
    bench.set('CMDQ_PROD', 2 ** 19);
    expect(bench.get('CMDQ_CONS')).toBe(2 ** 16);
    bench.board.clock.advance(10_000);
    expect(bench.get('CMDQ_CONS')).toBe(2 ** 19);
  });
});

describe('the event queue', () => {
  const fault = (bench, ...sids) => sids.forEach((sid) => bench.dma(0, { sid }));
  const sids = (bench) => bench.events().map(([word]) => Number(word >> 32n));
  const small = (changes) => {
    const bench = new Bench();
    return bench.start({ EVENTQ_BASE: bench.eventq + 1, ...changes });
  };

  test('wraps, and toggles OVFLG once for each overflow', () => {
    const bench = small();
    fault(bench, 1, 2, 3, 4);
    expect(bench.get('EVENTQ_PROD')).toBe(0x8000_0002);
    bench.set('EVENTQ_CONS', 1);
    fault(bench, 5, 6);
    expect([bench.get('EVENTQ_PROD'), sids(bench)]).toEqual([0x8000_0003, [2, 5]]);
    fault(bench, 7, 8, 9);
    expect([bench.get('EVENTQ_PROD'), sids(bench)]).toEqual([1, [7, 8]]);
  });

  test('interrupts when it stops being empty, by wire and MSI, if enabled', () => {
    const bench = small({ EVENTQ_IRQ_CFG0: DOORBELL, EVENTQ_IRQ_CFG1: 42 });
    fault(bench, 1, 2);
    expect(bench.interrupts.splice(0)).toEqual([42, 'eventq']);
    bench.events();
    bench.set('IRQ_CTRL', 0);
    fault(bench, 3);
    bench.set('IRQ_CTRL', 4);
    expect(bench.interrupts).toEqual([]);
  });

  test('loses events while it is disabled, with no overflow', () => {
    const bench = small({ CR0: 0x09 });
    fault(bench, 1, 2, 3);
    expect(bench.get('EVENTQ_PROD')).toBe(0);
  });

  test('an aborted write is a global error, and stops the queue until it is acknowledged', () => {
    const bench = small({ EVENTQ_BASE: NOWHERE });
    fault(bench, 1, 2);
    expect([bench.get('GERROR'), bench.get('EVENTQ_PROD'), bench.interrupts]).toEqual([4, 0, ['gerror']]);
    bench.set('GERRORN', 4);
    fault(bench, 3);
    expect(bench.get('GERROR')).toBe(0);
  });

  test('aborted MSIs are global errors', () => {
    const bench = small({ EVENTQ_IRQ_CFG0: NOWHERE, GERROR_IRQ_CFG0: NOWHERE });
    fault(bench, 1);
    expect([bench.get('GERROR'), bench.interrupts]).toEqual([0xa0, ['gerror', 'eventq']]);
  });

  test('its indexes answer in page 0 too', () => {
    const bench = small();
    fault(bench, 1);
    expect(bench.smmu.registers.read(0xa8, 4)).toBe(1);
  });
});

describe('stalls', () => {
  function stalling(properties = {}, log2size = 7) {
    const bench = new Bench(properties);
    bench.start({ EVENTQ_BASE: bench.eventq + log2size });
    const { tables, cd } = bench.stage1();
    // R is clear: a stall is recorded all the same.
    bench.change(cd, at(1, 44), at(1, 45));
    return { bench, tables };
  }
  const resume = (tag, action, sid = SID) => [at(sid, 32) | at(action, 12) | 0x44n, at(tag)];

  test('each has a tag of its own, and a retry translates anew', () => {
    const { bench, tables } = stalling();
    expect([bench.dma(0), bench.dma(0x1008, { write: true })]).toEqual(['stalled', 'stalled']);
    expect(bench.events()).toEqual([
      [0x8_0000_0010n, 0x208_8000_0000n, 0n, 0n],
      [0x8_0000_0010n, 0x200_8000_0001n, 0x1008n, 0n],
    ]);
    tables.map(0x1000, DATA, S1_RW);
    bench.run(resume(1, 1, 9), resume(7, 1));
    expect(bench.settled).toEqual([]);
    bench.run(resume(1, 1), resume(0, 1));
    expect([bench.settled, bench.peek(DATA + 8), bench.events().length]).toEqual([['done'], 0x0403_0201n, 1]);
  });

  test.each([
    [2, {}, 'faulted', 1],
    [0, {}, 'done', 0],
    [0, { razwi: false }, 'faulted', 1],
  ])('CMD_RESUME with Ab:Ac %i on %j ends the read as %s', (action, properties, status, byte) => {
    const { bench } = stalling(properties);
    bench.dma(0);
    bench.run(resume(0, action));
    expect([bench.settled, bench.data[0]]).toEqual([[status], byte]);
  });

  test('CMD_STALL_TERM aborts those of one stream, and clearing SMMUEN all', () => {
    const { bench } = stalling();
    bench.change(bench.stage2(undefined, { sid: 1 }).ste + 16, at(1, 57));
    for (const sid of [SID, 1, SID]) bench.dma(0, { sid });
    bench.run([at(SID, 32) | 0x45n, 0n]);
    expect(bench.settled).toEqual(['faulted', 'faulted']);
    bench.set('CR0', 0x0c);
    expect(bench.settled).toHaveLength(3);
  });

  test('a full queue delays the event, and does not overflow', () => {
    const { bench } = stalling({}, 0);
    for (const input of [0, 0x1000, 0x2000]) bench.dma(input);
    expect(bench.get('EVENTQ_PROD')).toBe(1);
    expect([0, 1, 2, 3].map(() => bench.events()[0]?.[2])).toEqual([0n, 0x1000n, 0x2000n, undefined]);
  });

  test('past STALL_MAX, a stall waits for a tag', () => {
    const { bench } = stalling();
    let recorded = 0;
    for (let i = 0; i < 257; i++) recorded += (bench.dma(0), bench.events().length);
    bench.run(resume(5, 2));
    expect([recorded, bench.events()[0][1] & 0xffffn]).toEqual([256, 5n]);
  });

  test('the stage that faults decides', () => {
    const bench = new Bench().start();
    const { map, s2, ste } = bench.nested();
    bench.change(ste + 16, at(1, 57));
    map(0, 0, S1_RW);
    expect([bench.dma(0x1000), bench.dma(0)]).toEqual(['abort', 'stalled']);
    s2.map(0, DATA, S2_RW);
    bench.run(resume(0, 1));
    expect(bench.settled).toEqual(['done']);
  });
});
