import { describe, expect, test } from 'vitest';
import { at, Bench, DATA, NOWHERE, S1_RW, S2_RW, SID, Tables } from './bench.js';

const [BAD_STREAMID, BAD_STE, STREAM_DISABLED, BAD_SUBSTREAMID, BAD_CD] = [0x02, 0x04, 0x06, 0x08, 0x0a];
const BYPASS = 0x9n;

/** Sets fields of a structure, each given as [lowest bit, width, value]. */
function setFields(bench, address, fields) {
  for (const [low, width, value] of fields)
    bench.change(address + 8 * (low >> 6), at(value, low & 63), at(2 ** width - 1, low & 63));
}

describe('a disabled SMMU', () => {
  test('bypasses until GBPA.ABORT is updated, and records nothing', () => {
    const bench = new Bench().start({ CR0: 0x0c });
    expect([bench.dma(DATA, { pasid: 3 }), bench.eventOf(2 ** 48)]).toEqual([DATA, -1]);
    bench.set('GBPA', 0x0010_0000);
    expect([bench.get('GBPA'), bench.dma(DATA)]).toEqual([0x1000, DATA]);
    bench.set('GBPA', 0x8010_0000);
    expect([bench.get('GBPA'), bench.eventOf(DATA)]).toEqual([0x10_0000, -1]);
  });

  test('may abort from reset', () => expect(new Bench({ abortAtReset: true }).dma(DATA)).toBe('abort'));
});

describe('the stream table', () => {
  test('an STE aborts in silence, bypasses, or is invalid', () => {
    const bench = new Bench().start();
    [0x1n, 0x3n, 0x7n, BYPASS, 0x8n].forEach((word, sid) => bench.ste(sid, word));
    expect([0, 1, 2, 3, 4].map((sid) => bench.eventOf(DATA, { sid }))).toEqual([-1, -1, -1, 0, BAD_STE]);
    bench.dma(2 ** 48 + 4, { sid: 3, write: true });
    bench.dma(DATA, { sid: 4, pasid: 5 });
    expect(bench.events()).toEqual([
      [0x3_0000_0011n, 0x200_0000_0000n, 0x1_0000_0000_0004n, 0n],
      [0x4_0000_5804n, 0n, 0n, 0n],
    ]);
  });

  test('LOG2SIZE and SIDSIZE bound it, and RECINVSID decides on the event', () => {
    for (const [properties, changes, event] of [
      [{}, { STRTAB_BASE_CFG: 3 }, BAD_STREAMID],
      [{}, { STRTAB_BASE_CFG: 3, CR2: 0 }, -1],
      [{ sidBits: 3 }, {}, BAD_STREAMID],
    ]) {
      const bench = new Bench(properties).start(changes);
      for (const sid of [7, 8]) bench.ste(sid, BYPASS);
      expect([7, 8].map((sid) => bench.eventOf(DATA, { sid }))).toEqual([0, event]);
    }
  });

  test('the literal LOG2SIZE aligns its base', () => {
    const bench = new Bench({ sidBits: 4 });
    bench.start({ STRTAB_BASE: bench.streamTable + 0x3fc0 }).ste(SID, BYPASS);
    expect(bench.dma(DATA)).toBe(DATA);
  });

  test('a table that cannot be read gives F_STE_FETCH with the address', () => {
    const bench = new Bench().start({ STRTAB_BASE: NOWHERE });
    bench.dma(DATA);
    expect(bench.events()).toEqual([[0x8_0000_0003n, 0n, 0n, at(NOWHERE + 0x200)]]);
  });

  test.each([
    [6, 6],
    [8, 8],
    [10, 10],
    [7, 6],
  ])('SPLIT %i gives two levels with leaves of %i bits', (written, split) => {
    const bench = new Bench().start({ STRTAB_BASE_CFG: 0x10010 | (written << 6) });
    const leaf = bench.allocate(64 << split);
    for (let i = 0; i < 2 ** split; i++) bench.poke(leaf + 64 * i, BYPASS);
    const spans = [split + 1, 0, 3, split + 2, 12];
    // The low bits of L2Ptr are taken as zero.
    spans.forEach((span, index) => bench.poke(bench.streamTable + 8 * index, at(leaf + 0x40 + span)));
    const eventAt = (index, low) => bench.eventOf(DATA, { sid: (index << split) + low });
    expect([eventAt(0, 2 ** split - 1), eventAt(2, 3)]).toEqual([0, 0]);
    for (const event of [eventAt(1, 0), eventAt(2, 4), eventAt(3, 0), eventAt(4, 0)]) expect(event).toBe(BAD_STREAMID);
  });

  test('STE.CONT lets one STE answer for its neighbours, and a cached one that differs is a conflict', () => {
    const bench = new Bench().start();
    for (const sid of [4, 8]) bench.ste(sid, BYPASS, at(2, 13));
    bench.ste(9, BYPASS, at(3, 48));
    expect([4, 7, 9, 8].map((sid) => bench.eventOf(DATA, { sid }))).toEqual([0, 0, 0, 0x21]);
  });
});

describe('the validity of an STE', () => {
  const CONFIG = { 1: [1, 3, 5], 2: [1, 3, 6] };
  // prettier-ignore
  test.each([
    ['nothing wrong', {}, [], 0],
    ['stage 1 that is not implemented', { stage1: false }, [], BAD_STE],
    ['stage 2 that is not implemented', { stage2: false }, [], BAD_STE],
    ['S1CDMax above SSIDSIZE', { ssidBits: 4 }, [[59, 5, 5]], BAD_STE],
    ['S1CDMax without substreams', { ssidBits: 0 }, [[59, 5, 5]], 0],
    ['two levels of CDs without CD2L', { twoLevelContexts: false }, [[59, 5, 1], [4, 2, 1]], BAD_STE],
    ['S1Fmt with one CD', { twoLevelContexts: false }, [[4, 2, 1]], 0],
    ['S1ContextPtr beyond the OAS', {}, [CONFIG[1], [48, 1, 1]], BAD_STE],
    ['S1STALLD without a choice of stalls', { stall: 'never' }, [[91, 1, 1]], BAD_STE],
    ['S1STALLD without stage 1', { stall: 'never' }, [CONFIG[2], [91, 1, 1]], 0],
    ['STRW 01', {}, [CONFIG[1], [94, 2, 1]], BAD_STE],
    ['STRW 11', {}, [CONFIG[1], [94, 2, 3]], BAD_STE],
    ['STRW with stage 2', {}, [[94, 2, 1]], 0],
    ['STRW without Hyp', { hyp: false }, [CONFIG[1], [94, 2, 1]], 0],
    ['split ATS with one stage', {}, [CONFIG[2], [92, 2, 2]], BAD_STE],
    ['split ATS that is not implemented', { splitAts: false }, [[92, 2, 2]], BAD_STE],
    ['EATS without ATS', { ats: false }, [CONFIG[2], [92, 2, 2]], 0],
    ['ATS with stage 2 stalls', {}, [[92, 2, 1], [185, 1, 1]], BAD_STE],
    ['a wide VMID', { vmidBits: 8 }, [CONFIG[1], [136, 1, 1]], BAD_STE],
    ['S2S without stalls', { stall: 'never' }, [[185, 1, 1]], BAD_STE],
    ['no S2S with forced stalls', { stall: 'forced' }, [CONFIG[2]], BAD_STE],
    ['AArch32 tables', {}, [[179, 1, 0]], BAD_STE],
    ['big-endian tables', {}, [[180, 1, 1]], BAD_STE],
    ['S2HA without HTTU', { httu: 'none' }, [[184, 1, 1]], BAD_STE],
    ['S2HD without dirty state', { httu: 'access' }, [[183, 2, 3]], BAD_STE],
    ['S2TG 11', {}, [[174, 2, 3]], BAD_STE],
    ['a granule that is not implemented', { granules: '64K' }, [], BAD_STE],
    ['S2TTB beyond S2PS', {}, [[176, 3, 0], [224, 1, 1]], BAD_STE],
    ['S2T0SZ 15', {}, [[160, 6, 15]], BAD_STE],
    ['S2T0SZ beyond the IAS', { oas: 44 }, [], BAD_STE],
    ['a start level with no index bits', {}, [[160, 6, 25]], BAD_STE],
    ['more than 16 concatenated tables', {}, [[160, 6, 20], [166, 2, 1]], BAD_STE],
    ['level 0 with a small OAS', { oas: 42 }, [[160, 6, 24]], BAD_STE],
    ['level 3 before SMMUv3.2', { minorVersion: 1 }, [[160, 6, 39], [166, 2, 3]], BAD_STE],
    ['nonsense for stage 2 while that is off', {}, [CONFIG[1], [160, 28, 0xfffffff]], 0],
  ])('%s', (_, properties, fields, event) => {
    const bench = new Bench(properties).start();
    const { map, s2, ste } = bench.nested();
    map(0, 0, S1_RW);
    s2.map(0, DATA, S2_RW);
    setFields(bench, ste, fields);
    expect(bench.eventOf(0)).toBe(event);
  });
});

describe('the validity of a CD', () => {
  const TTB1 = [30, 1, 0];
  // prettier-ignore
  test.each([
    ['V clear', {}, [[31, 1, 0]], BAD_CD],
    ['AArch32 tables', {}, [[41, 1, 0]], BAD_CD],
    ['big-endian tables', {}, [[15, 1, 1]], BAD_CD],
    ['ENDI with both walks disabled', {}, [[14, 2, 3]], 0x10],
    ['no A without RAZ/WI', { razwi: false }, [[46, 1, 0]], BAD_CD],
    ['S without stalls', { stall: 'never' }, [[44, 1, 1]], BAD_CD],
    ['no S with forced stalls', { stall: 'forced' }, [], BAD_CD],
    ['HA without HTTU', { httu: 'none' }, [[43, 1, 1]], BAD_CD],
    ['HD without dirty state', { httu: 'access' }, [[42, 1, 1]], BAD_CD],
    ['a wide ASID', { asidBits: 8 }, [[56, 1, 1]], BAD_CD],
    ['T0SZ 15', {}, [[0, 6, 15]], BAD_CD],
    ['T0SZ 12 with 4K pages', { vas: 52 }, [[0, 6, 12]], BAD_CD],
    ['T0SZ 49', {}, [[0, 6, 49]], BAD_CD],
    ['T0SZ 48 with 64K pages', {}, [[0, 8, 0x70]], BAD_CD],
    ['T0SZ 40 before SMMUv3.2', { minorVersion: 1 }, [[0, 6, 40]], BAD_CD],
    ['TG0 11', {}, [[6, 2, 3]], BAD_CD],
    ['a granule that is not implemented', { granules: '16K+64K' }, [], BAD_CD],
    ['TTB0 beyond IPS', {}, [[32, 3, 0], [96, 1, 1]], BAD_CD],
    ['TTB0 beyond 48 bits with 4K pages', { oas: 52 }, [[32, 3, 6], [112, 1, 1]], BAD_CD],
    ['IPS above the OAS', { oas: 40 }, [[32, 3, 7]], 0],
    ['TG1 00', {}, [TTB1, [16, 6, 16]], BAD_CD],
    ['T1SZ 0', {}, [TTB1, [22, 2, 2]], BAD_CD],
    ['a good TTB1', {}, [TTB1, [16, 8, 0x90]], 0],
  ])('%s', (_, properties, fields, event) => {
    const bench = new Bench(properties).start();
    const { tables, cd } = bench.stage1();
    tables.map(0, DATA, S1_RW);
    setFields(bench, cd, fields);
    expect(bench.eventOf(0)).toBe(event);
  });

  test('S under S1STALLD', () => {
    const bench = new Bench().start();
    const { cd, ste } = bench.stage1();
    bench.change(cd, at(1, 44));
    bench.change(ste + 8, at(1, 27));
    expect(bench.eventOf(0)).toBe(BAD_CD);
  });
});

describe('substreams', () => {
  /** A CD whose page 0 leads to an address of its own. */
  function context(bench, address, asid) {
    const tables = new Tables(bench);
    tables.map(0, DATA + asid * 4096, S1_RW);
    bench.poke(address, ...tables.cd(asid));
  }

  test.each([
    [0, STREAM_DISABLED, DATA + 0x1000],
    [1, 0, DATA + 0x1000],
    [2, DATA + 0x1000, STREAM_DISABLED],
    [3, STREAM_DISABLED, DATA + 0x1000],
  ])('S1DSS %i decides on requests without one, and on substream 0', (s1dss, without, zero) => {
    const bench = new Bench().start();
    const table = bench.allocate(256);
    context(bench, table, 1);
    context(bench, table + 192, 2);
    bench.ste(SID, at(2, 59) | at(table) | 0xbn, at(s1dss));
    const outcome = (pasid) => bench.eventOf(0, { pasid }) || bench.dma(0, { pasid });
    expect([-1, 0, 3, 2, 4].map(outcome)).toEqual([without, zero, DATA + 0x2000, BAD_CD, BAD_SUBSTREAMID]);
  });

  test('a stream without substreams refuses one, even 0', () => {
    const bench = new Bench().start();
    bench.stage1();
    bench.stage2(undefined, { sid: 1 });
    bench.ste(2, BYPASS);
    bench.ste(3, at(1, 59) | 0xbn, 2n);
    bench.dma(0, { pasid: 0 });
    bench.dma(0, { sid: 1, pasid: 0xabcde });
    bench.dma(0, { sid: 2, pasid: 1 });
    bench.dma(0, { sid: 3, pasid: 0 });
    expect(bench.events().map(([word]) => word)).toEqual([
      0x8_0000_0008n,
      0x1_abcd_e008n,
      0x2_0000_1008n,
      0x3_0000_0006n,
    ]);
  });

  test.each([
    [1, 6],
    [2, 10],
  ])('S1Fmt %i has two levels with leaves of %i bits', (format, bits) => {
    const bench = new Bench().start();
    const [level1, leaf] = [bench.allocate(8 << (20 - bits)), bench.allocate(64 << bits)];
    bench.ste(SID, at(20, 59) | at(level1) | at(format, 4) | 0xbn);
    bench.poke(level1 + 8 * (0xfffff >> bits), at(leaf) | 1n);
    bench.poke(level1, at(leaf), at(NOWHERE) | 1n, at(1, 48) | 1n);
    context(bench, leaf + (64 << bits) - 64, 1);
    expect(bench.dma(0, { pasid: 0xfffff })).toBe(DATA + 0x1000);
    for (const index of [0, 2]) expect(bench.eventOf(0, { pasid: (index << bits) + 1 })).toBe(BAD_SUBSTREAMID);
    bench.dma(0, { pasid: (1 << bits) + 1 });
    expect(bench.events()).toEqual([[0x8_0000_0809n | at((1 << bits) + 1, 12), 0n, 0n, at(NOWHERE + 64)]]);
  });

  test('a fault names the substream', () => {
    const bench = new Bench().start();
    const table = bench.allocate(256);
    context(bench, table + 192, 1);
    bench.ste(SID, at(2, 59) | at(table) | 0xbn);
    bench.dma(0x1000, { pasid: 3 });
    expect(bench.events()[0][0]).toBe(0x8_0000_3810n);
  });
});
