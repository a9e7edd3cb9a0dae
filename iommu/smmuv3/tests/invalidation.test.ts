import { describe, expect, test } from 'vitest';
import { at, Bench, DATA, S1_RW, S2_RW, SID, SYNC, Tables } from './bench.js';

const MOVED = 0x1000_0000;
const NG = 1n << 11n;

const tlbi = (opcode, { vmid = 0, asid = 0, address = 0, leaf = 0, tg = 0, ttl = 0, num = 0, scale = 0 } = {}) => [
  at(asid, 48) | at(vmid, 32) | at(scale, 20) | at(num, 12) | at(opcode),
  at(address) | at(tg, 10) | at(ttl, 8) | at(leaf),
];

/**
 * Caches some probes, moves what is behind each, runs the commands, and names the probes that see the move.
 * A probe is [StreamID, input address, the address of the descriptor to move, PASID].
 */
function dropped(bench, probes, commands, move = (slot) => bench.change(slot, at(MOVED))) {
  const look = () => Object.values(probes).map(([sid, input, , pasid]) => bench.dma(input, { sid, pasid }));
  const before = look();
  expect(before.every((outcome) => typeof outcome === 'number')).toBe(true);
  for (const slot of new Set(Object.values(probes).map((probe) => probe[2]))) move(slot);
  bench.run(...commands);
  expect(bench.commandError).toBe(0);
  const after = look();
  return Object.keys(probes).filter((_, index) => after[index] !== before[index]);
}

describe('TLB invalidation by tag', () => {
  function world(changes) {
    const bench = new Bench().start(changes);
    const probes = {};
    let sid = 0;
    const stream = (name, { el2 = false, ...tags }, pages) => {
      const { tables, ste } = bench.stage1(undefined, { sid: ++sid, ...tags });
      if (el2) bench.change(ste + 8, at(2, 30));
      for (const [suffix, [input, attributes]] of Object.entries(pages))
        probes[name + suffix] = [sid, input, tables.map(input, DATA, attributes)];
    };
    const pages = { '': [0x1000, S1_RW], '+': [0x2000, S1_RW] };
    stream('v2a1', { vmid: 2, asid: 1 }, { ...pages, global: [0x3000, S1_RW & ~NG] });
    stream('v2a2', { vmid: 2, asid: 2 }, pages);
    stream('v3a1', { vmid: 3, asid: 1 }, { '': pages[''] });
    stream('el2a1', { el2: true, asid: 1 }, { ...pages, global: [0x3000, S1_RW & ~NG] });
    if (changes.CR2 & 1) stream('el2a2', { el2: true, asid: 2 }, { '': pages[''] });
    for (const vmid of [2, 4]) {
      const { tables } = bench.stage2(undefined, { sid: ++sid, vmid });
      probes[`ipa${vmid}`] = [sid, 0x1000, tables.map(0x1000, DATA, S2_RW)];
      probes[`ipa${vmid}+`] = [sid, 0x2000, tables.map(0x2000, DATA, S2_RW)];
    }
    return { bench, probes };
  }

  // prettier-ignore
  test.each([
    ['CMD_TLBI_NH_ALL', tlbi(0x10, { vmid: 2 }), 'v2a1 v2a1+ v2a1global v2a2 v2a2+'],
    ['CMD_TLBI_NH_ASID', tlbi(0x11, { vmid: 2, asid: 1 }), 'v2a1 v2a1+'],
    ['CMD_TLBI_NH_VA', tlbi(0x12, { vmid: 2, asid: 1, address: 0x1000 }), 'v2a1'],
    ['CMD_TLBI_NH_VA of a global page', tlbi(0x12, { vmid: 2, asid: 9, address: 0x3000 }), 'v2a1global'],
    ['CMD_TLBI_NH_VAA', tlbi(0x13, { vmid: 2, address: 0x1000 }), 'v2a1 v2a2'],
    ['CMD_TLBI_EL2_ALL', tlbi(0x20), 'el2a1 el2a1+ el2a1global el2a2'],
    ['CMD_TLBI_EL2_ASID', tlbi(0x21, { asid: 1 }), 'el2a1 el2a1+'],
    ['CMD_TLBI_EL2_VA', tlbi(0x22, { asid: 1, address: 0x1000 }), 'el2a1'],
    ['CMD_TLBI_EL2_VAA', tlbi(0x23, { address: 0x1000 }), 'el2a1 el2a2'],
    ['CMD_TLBI_S12_VMALL', tlbi(0x28, { vmid: 2 }), 'v2a1 v2a1+ v2a1global v2a2 v2a2+ ipa2 ipa2+'],
    ['CMD_TLBI_S2_IPA', tlbi(0x2a, { vmid: 2, address: 0x1000 }), 'ipa2'],
    ['CMD_TLBI_NSNH_ALL', tlbi(0x30), 'v2a1 v2a1+ v2a1global v2a2 v2a2+ v3a1 ipa2 ipa2+ ipa4 ipa4+'],
    ['CMD_CFGI_ALL', [0x04n, 31n], ''],
  ])('%s', (_, command, expected) => {
    const { bench, probes } = world({ CR2: 3 });
    expect(dropped(bench, probes, [command]).join(' ')).toBe(expected);
  });

  test.each([
    ['CMD_TLBI_EL2_VA ignores the ASID', tlbi(0x22, { asid: 9, address: 0x1000 }), 'el2a1'],
    ['CMD_TLBI_EL2_ASID does nothing', tlbi(0x21, { asid: 1 }), ''],
    ['CMD_TLBI_EL2_ALL drops all', tlbi(0x20), 'el2a1 el2a1+ el2a1global'],
  ])('without E2H, %s', (_, command, expected) => {
    const { bench, probes } = world({ CR2: 2 });
    expect(dropped(bench, probes, [command]).join(' ')).toBe(expected);
  });

  test('CR0.VMW makes low VMID bits match anything', () => {
    const { bench, probes } = world({ CR2: 3, CR0: 0x4d });
    expect(dropped(bench, probes, [tlbi(0x11, { vmid: 3, asid: 1 })])).toEqual(['v2a1', 'v2a1+', 'v3a1']);
  });

  test('a global entry serves every ASID of its ASET', () => {
    const bench = new Bench().start();
    bench.stage1().tables.map(0, DATA, S1_RW & ~NG);
    bench.stage1(undefined, { sid: 1, asid: 2 });
    bench.change(bench.stage1(undefined, { sid: 2, asid: 3 }).cd, at(1, 47));
    expect([SID, 1, 2].map((sid) => bench.dma(0, { sid }))).toEqual([DATA, DATA, 'abort']);
  });
});

describe.each([
  [1, 0x12, S1_RW],
  [2, 0x2a, S2_RW],
])('TLB invalidation by address at stage %i', (stage, opcode, RW) => {
  const tag = stage === 1 ? { asid: 1 } : { vmid: 1 };
  function setUp(properties = {}, granule = 12) {
    const bench = new Bench(properties).start();
    const tables = new Tables(bench, granule, 42);
    bench[`stage${stage}`](tables);
    return { bench, tables };
  }

  // prettier-ignore
  test.each([
    ['one address', {}, { address: 0x1000 }, '1'],
    ['any address in a block', {}, { address: 0x3f_f000 }, 'block'],
    ['(NUM + 1) << SCALE granules', {}, { address: 0x1000, tg: 1, num: 2, scale: 1 }, '1 2 6'],
    ['a range that only touches a block', {}, { address: 0x1f_f000, tg: 1, num: 1 }, 'block'],
    ['the largest range', {}, { tg: 1, num: 31, scale: 31 }, '0 1 2 6 7 block'],
    ['level 3 only', {}, { tg: 1, ttl: 3, scale: 10 }, '0 1 2 6 7'],
    ['level 2 only', {}, { tg: 1, ttl: 2, scale: 10 }, 'block'],
    ['another granule', {}, { tg: 3, scale: 10 }, ''],
    ['a range without RIL', { rangeInvalidation: false }, { address: 0x1000, tg: 1, num: 7 }, '1'],
  ])('%s', (_, properties, fields, expected) => {
    const { bench, tables } = setUp(properties);
    const probes = Object.fromEntries([0, 1, 2, 6, 7].map((n) => [n, [SID, n << 12, tables.map(n << 12, DATA, RW)]]));
    probes.block = [SID, 0x20_0000, tables.map(0x20_0000, DATA, RW, 2)];
    expect(dropped(bench, probes, [tlbi(opcode, { ...tag, ...fields })]).join(' ')).toBe(expected);
  });

  test.each([
    [14, 2],
    [16, 3],
  ])('a range counts granules of 2^%i bytes', (granule, tg) => {
    const { bench, tables } = setUp({}, granule);
    const probes = Object.fromEntries(
      [0, 1, 2, 3].map((n) => [n, [SID, n << granule, tables.map(n << granule, DATA, RW)]]),
    );
    expect(dropped(bench, probes, [tlbi(opcode, { ...tag, address: 1 << granule, tg, num: 1 })])).toEqual(['1', '2']);
  });

  test.each([
    ['Leaf leaves the walk cache', { leaf: 1 }, false],
    ['without Leaf it goes', {}, true],
    ['an address under another table leaves it', { address: 0x20_0000 }, false],
    ['a hint of level 3 takes the tables above', { tg: 1, ttl: 3 }, true],
    ['a hint of level 2 leaves a level 2 table entry', { tg: 1, ttl: 2 }, false],
  ])('%s', (_, fields, walksAgain) => {
    const { bench, tables } = setUp();
    tables.map(0, DATA, RW);
    tables.map(0x1000, DATA, RW);
    bench.dma(0);
    bench.poke(tables.slot(0, 2), 0n);
    bench.run(tlbi(opcode, { ...tag, ...fields }));
    expect(bench.dma(0x1000)).toBe(walksAgain ? 'abort' : DATA);
  });

  test('TG with no NUM, SCALE or TTL is illegal', () => {
    const { bench } = setUp();
    bench.run(tlbi(opcode, { ...tag, tg: 1 }));
    expect(bench.commandError).toBe(1);
  });

  test.each([
    [2, 0],
    [1, 0x20],
  ])('at BBML %i a page under a cached block gives event %i', (bbml, event) => {
    const { bench, tables } = setUp({ bbml });
    tables.map(0, DATA, RW);
    bench.dma(0);
    tables.map(0, DATA, RW, 2);
    bench.run(tlbi(opcode, { ...tag, address: 0x1000 }));
    expect([bench.eventOf(0x1000), bench.eventOf(0)]).toEqual([0, event]);
  });
});

test('an address in TTB1 is invalidated by its sign-extended form', () => {
  const bench = new Bench().start();
  const { tables, cd } = bench.stage1();
  bench.change(cd, at(0x90, 16), at(1, 30));
  bench.poke(cd + 16, at(tables.root));
  const slot = tables.map(0x1000, DATA, S1_RW);
  const probes = { low: [SID, 0x1000, slot], high: [SID, 0xffff_0000_0000_1000n, slot] };
  expect(dropped(bench, probes, [tlbi(0x12, { asid: 1, address: probes.high[1] })])).toEqual(['high']);
});

test.each([
  ['CMD_TLBI_S2_IPA alone leaves', [0x2a], []],
  ['CMD_TLBI_NH_ALL alone leaves', [0x10], []],
  ['the two together drop', [0x2a, 0x10], ['page']],
  ['CMD_TLBI_S12_VMALL drops', [0x28], ['page']],
])('%s the stage 2 half of a nested translation', (_, opcodes, expected) => {
  const bench = new Bench().start();
  const { map, s2 } = bench.nested();
  map(0, 0, S1_RW);
  const commands = opcodes.map((opcode) => tlbi(opcode, { vmid: 1 }));
  expect(dropped(bench, { page: [SID, 0, s2.map(0, DATA, S2_RW)] }, commands)).toEqual(expected);
});

describe('configuration invalidation', () => {
  const cfgi = (opcode, sid, { ssid = 0, last = 0 } = {}) => [at(sid, 32) | at(ssid, 12) | at(opcode), at(last)];

  /** Streams 2, 3, 4 and 64 in a two-level table, each with substreams 1, 2 and 64 in a two-level table. */
  function world(what) {
    const bench = new Bench().start({ STRTAB_BASE_CFG: 0x10188 });
    const tables = new Tables(bench);
    tables.map(0, DATA, S1_RW);
    const leaves = [bench.allocate(4096), bench.allocate(4096)];
    bench.poke(bench.streamTable, ...leaves.map((leaf) => at(leaf + 7)));
    const probes = {};
    for (const sid of [2, 3, 4, 64]) {
      const cdLeaves = [bench.allocate(4096), bench.allocate(4096)];
      const level1 = bench.poke(bench.allocate(16), ...cdLeaves.map((leaf) => at(leaf + 1)));
      const ste = bench.poke(leaves[sid >> 6] + 64 * (sid & 63), at(7, 59) | at(level1) | 0x1bn);
      for (const ssid of what.includes('CD') ? [1, 2, 64] : [1]) {
        const cd = bench.poke(cdLeaves[ssid >> 6] + 64 * (ssid & 63), ...tables.cd());
        const slot = { L1STD: bench.streamTable + 8 * (sid >> 6), STE: ste, L1CD: level1 + 8 * (ssid >> 6), CD: cd }[
          what
        ];
        probes[`${sid}.${ssid}`] = [sid, 0, slot, ssid];
      }
    }
    return { bench, probes };
  }

  // prettier-ignore
  test.each([
    ['CMD_CFGI_STE', 'STE', cfgi(0x03, 3, { last: 1 }), '3.1'],
    ['CMD_CFGI_STE', 'CD', cfgi(0x03, 3, { last: 1 }), '3.1 3.2 3.64'],
    ['CMD_CFGI_STE', 'L1CD', cfgi(0x03, 3, { last: 1 }), '3.1 3.2 3.64'],
    ['CMD_CFGI_STE with Leaf', 'L1STD', cfgi(0x03, 3, { last: 1 }), ''],
    ['CMD_CFGI_STE without Leaf', 'L1STD', cfgi(0x03, 3), '3.1'],
    ['CMD_CFGI_STE_RANGE', 'STE', cfgi(0x04, 3), '2.1 3.1'],
    ['CMD_CFGI_STE_RANGE', 'L1STD', cfgi(0x04, 5, { last: 2 }), '2.1 3.1 4.1'],
    ['CMD_CFGI_STE_RANGE', 'CD', cfgi(0x04, 4), '4.1 4.2 4.64'],
    ['CMD_CFGI_ALL', 'STE', cfgi(0x04, 0xffffffff, { last: 31 }), '2.1 3.1 4.1 64.1'],
    ['CMD_CFGI_CD', 'CD', cfgi(0x05, 3, { ssid: 2, last: 1 }), '3.2'],
    ['CMD_CFGI_CD with Leaf', 'L1CD', cfgi(0x05, 3, { ssid: 2, last: 1 }), ''],
    ['CMD_CFGI_CD without Leaf', 'L1CD', cfgi(0x05, 3, { ssid: 2 }), '3.2'],
    ['CMD_CFGI_CD_ALL', 'L1CD', cfgi(0x06, 3), '3.1 3.2 3.64'],
    ['CMD_CFGI_CD_ALL', 'STE', cfgi(0x06, 3), ''],
    ['CMD_TLBI_NSNH_ALL', 'CD', tlbi(0x30), ''],
  ])('%s and a changed %s', (_, what, command, expected) => {
    const { bench, probes } = world(what);
    expect(dropped(bench, probes, [command], (slot) => bench.poke(slot, 0n)).join(' ')).toBe(expected);
  });
});

describe('cache modes', () => {
  test.each([
    ['faithful', [DATA, 'abort', 'abort']],
    ['hoard', [DATA, 'abort', 'abort']],
    ['lazy', [DATA, DATA, 'abort']],
    ['off', ['abort', 'abort', 'abort']],
  ])('%s: after the unmap, after the TLBI, after the sync', (mode, expected) => {
    const bench = new Bench({}, mode).start();
    const slot = bench.stage1().tables.map(0, DATA, S1_RW);
    bench.dma(0);
    const steps = [() => bench.poke(slot, 0n), () => bench.submit(tlbi(0x12, { asid: 1 })), () => bench.submit(SYNC)];
    expect(steps.map((step) => (step(), bench.dma(0)))).toEqual(expected);
  });

  test.each([
    ['faithful', DATA],
    ['hoard', 'abort'],
  ])('%s: an STE that became valid with no invalidation gives %s', (mode, expected) => {
    const bench = new Bench({}, mode).start();
    bench.dma(DATA);
    bench.ste(SID, 0x9n);
    expect(bench.dma(DATA)).toBe(expected);
  });
});

test('prefetches fill the caches, and report nothing', () => {
  const bench = new Bench().start();
  const { tables, ste } = bench.stage1();
  const slots = [0, 1, 2, 4].map((page) => tables.map(page << 12, DATA, S1_RW));
  bench.run([at(SID, 32) | 0x01n, 0n], [at(9, 32) | 0x01n, 0n]);
  bench.poke(ste, 0n);
  bench.run([at(SID, 32) | 0x02n, at(1, 5) | 1n], [at(SID, 32) | 0x02n, 0x9000n]);
  for (const slot of slots) bench.poke(slot, 0n);
  expect(bench.events()).toEqual([]);
  expect([0, 1, 2, 4].map((page) => bench.dma(page << 12))).toEqual([DATA, 'abort', DATA, 'abort']);
});
