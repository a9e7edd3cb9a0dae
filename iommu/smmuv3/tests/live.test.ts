/** The rules that need the CPU's stores. Each driver runs twice: with one mistake, and without it. */
import { describe, expect, test } from 'vitest';
import { Domain } from '../../../devices/core/cpu-observer.js';
import { ScriptedCpu } from '../../../devices/core/scripted-cpu.js';
import { stepsOf } from '../../common/testing.js';
import { at, Bench, DATA, S1_RW, S2_RW, SID, Tables } from './bench.js';

const MOVED = DATA + 0x20_0000;
const CFGI_STE = [at(SID, 32) | 0x03n, 0n] as const;
const CFGI_CD = [at(SID, 32) | 0x05n, 0n] as const;
const TLBI_ALL = [0x30n, 0n] as const;
const SW_SYNC = at(1, 55);

/** `poke` is a store, a clean and a barrier, as a careful driver makes them. `store` is the store alone. */
class Driver extends Bench {
  readonly cpu = new ScriptedCpu(this.board);
  careful = true;

  constructor(properties: object = {}) {
    super(properties, 'faithful', true);
  }

  get rules(): string[] {
    this.sanitizer.review('checkpoint');
    return this.found;
  }

  get found(): string[] {
    return [...new Set(this.sanitizer.findings.map(({ rule }) => rule))];
  }

  store(address: number, ...doublewords: bigint[]): void {
    doublewords.forEach((value, index) => this.cpu.store64(address + 8 * index, value));
  }

  flush(address: number, size = 8): void {
    this.cpu.clean(address, size);
    this.cpu.barrier();
  }

  override poke(address: number, ...doublewords: bigint[]): number {
    this.store(address, ...doublewords);
    if (this.careful) this.flush(address, 8 * doublewords.length);
    return address;
  }

  override set(...args: Parameters<Bench['set']>): void {
    this.cpu.writeRegister(() => super.set(...args));
  }

  /** The procedure of §3.21.3.1. */
  install(address: number, [first, ...rest]: bigint[], command: readonly [bigint, bigint] = CFGI_STE): void {
    for (const [offset, ...values] of [
      [0, 0n],
      [8, ...rest],
      [0, first],
    ] as const) {
      this.poke(address + offset, ...values);
      this.run(command);
    }
  }

  get entry(): number {
    return this.streamTable + 64 * SID;
  }

  /** A stream with a page at 0, which no device has used. */
  attached(stage: 1 | 2) {
    const tables = new Tables(this.start());
    const slot = tables.map(0, DATA, stage === 1 ? S1_RW : S2_RW);
    const cd = this.poke(this.allocate(64), ...tables.cd().map((word, index) => (index ? word : word | at(1, 47))));
    this.install(this.entry, stage === 1 ? [at(cd) | 0xbn, 0xd4n] : [0xdn, 0n, ...tables.stage2()]);
    return { tables, slot, cd, leaf: this.peek(slot) };
  }

  twoLevels(): number {
    return this.start({ STRTAB_BASE_CFG: 0x1_0188 }).allocate(0x1000);
  }

  zeroed(): number {
    const table = this.allocate(0x1000);
    this.cpu.store(table, new Uint8Array(0x1000));
    return table;
  }
}

const NOT_COHERENT = { coherent: false };

// prettier-ignore
const DRIVERS: [rule: string, mistake: string, driver: (b: Driver, wrong: boolean) => void, properties?: object][] = [
  ['unsafe-update', 'an STE is made valid before its other words', (b, wrong) => {
    const words = [0xdn, 0n, ...new Tables(b.start()).stage2()];
    if (wrong) b.poke(b.entry, ...words);
    else b.install(b.entry, words);
  }],
  ['unsafe-update', 'an STE is filled and made valid with no invalidation between', (b, wrong) => {
    b.poke(b.entry + 16, ...new Tables(b.start()).stage2());
    if (!wrong) b.run(CFGI_STE);
    b.poke(b.entry, 0xdn);
    b.run(CFGI_STE);
  }],
  ['unsafe-update', 'the invalidation between two steps is not waited for', (b, wrong) => {
    b.poke(b.entry + 16, ...new Tables(b.start()).stage2());
    b[wrong ? 'submit' : 'run'](CFGI_STE);
    b.poke(b.entry, 0xdn);
    b.run(CFGI_STE);
  }],
  ['unsafe-update', 'a live CD is cleared from its end', (b, wrong) => {
    const { cd } = b.attached(1);
    for (const offset of wrong ? [8, 0] : [0, 8]) {
      b.poke(cd + offset, 0n);
      if (!wrong || offset === 0) b.run(CFGI_CD);
    }
  }],
  ['unsafe-update', 'a live STE is cleared with one invalidation', (b, wrong) => {
    b.attached(2);
    b.poke(b.entry, 0n);
    if (!wrong) b.run(CFGI_STE);
    b.poke(b.entry + 8, 0n, 0n, 0n);
    b.run(CFGI_STE);
  }],
  ['unsafe-update', 'a live CD is rewritten, with V clear only between two invalidations', (b, wrong) => {
    const { cd } = b.attached(1);
    const [first, second] = new Tables(b).cd(2);
    if (!wrong) return b.install(cd, [first, second], CFGI_CD);
    for (const [offset, value] of [[0, 0n], [8, second], [0, first]] as const) b.poke(cd + offset, value);
    b.run(CFGI_CD);
  }],
  ['unsafe-update', 'an L1STD is stored in halves', (b, wrong) => {
    const table = b.twoLevels();
    b.cpu.store64(b.streamTable, at(table) | at(1, 32) | 7n, { unit: wrong ? 4 : 8 });
  }],
  ['unsafe-update', 'a table of STEs is set up after its L1STD', (b, wrong) => {
    const table = b.twoLevels();
    if (wrong) b.poke(b.streamTable, at(table) | 7n);
    for (let index = 0; index < 64; index++) b.poke(table + 64 * index, 1n);
    b.poke(b.streamTable, at(table) | 7n);
  }],
  ['unsafe-update', 'a page table is cleared after its pointer is stored', (b, wrong) => {
    const { tables, leaf } = b.attached(1);
    const table = b.poke(b.allocate(0x1000), wrong ? leaf : 0n);
    b.store(tables.slot(0x20_0000, 2), at(table) | 3n);
    b.store(table, 0n);
  }],
  ['unsafe-update', 'a block is split into a table that is filled afterwards', (b, wrong) => {
    const { tables, leaf } = b.attached(1);
    const [slot, table] = [tables.map(0x20_0000, DATA, S1_RW, 2), b.allocate(0x1000)];
    if (wrong) b.poke(slot, at(table) | 3n);
    b.poke(table, leaf);
    b.poke(slot, at(table) | 3n);
  }],
  ...([1, 2] as const).flatMap((stage): typeof DRIVERS => [
    ['break-before-make', `a live page of stage ${stage} moves`, (b, wrong) => {
      const { slot, leaf } = b.attached(stage);
      b.poke(slot, wrong ? leaf + 0x1000n : leaf ^ 0x80n);
      b.run(TLBI_ALL);
    }],
    ['break-before-make', `a page of stage ${stage} is unmapped and mapped between two invalidations`, (b, wrong) => {
      const { slot, leaf } = b.attached(stage);
      b.poke(slot, 0n);
      if (!wrong) b.run(TLBI_ALL);
      b.poke(slot, leaf + 0x1000n);
      b.run(TLBI_ALL);
    }],
  ]),
  ['break-before-make', 'the break is not waited for', (b, wrong) => {
    const { slot, leaf } = b.attached(1);
    b.poke(slot, 0n);
    b[wrong ? 'submit' : 'run'](TLBI_ALL);
    b.poke(slot, leaf + 0x1000n);
  }],
  ['missing-barrier', 'an L1STD follows its table', (b, wrong) => {
    const table = b.twoLevels();
    b.store(table, 1n);
    if (!wrong) b.cpu.barrier('order', Domain.outer);
    b.store(b.streamTable, at(table) | 7n);
  }],
  ['missing-barrier', 'an L1CD follows its table, and is no release', (b, wrong) => {
    const level1 = b.start().allocate(0x1000);
    b.install(b.entry, [at(8, 59) | at(level1) | 0x1bn, 0xd6n]);
    b.cpu.store64(level1 + 8, at(b.zeroed()) | 1n, { release: !wrong });
  }],
  ['missing-barrier', "an STE is made valid after a store to its CD's page table", (b, wrong) => {
    const tables = new Tables(b.start());
    const [first, second] = tables.cd();
    const cd = b.poke(b.allocate(64), first | at(1, 47), second);
    b.poke(b.entry + 8, 0xd4n);
    b.run(CFGI_STE);
    b.store(tables.root, 0n);
    if (!wrong) b.cpu.barrier('order', Domain.outer);
    b.store(b.entry, at(cd) | 0xbn);
    b.run(CFGI_STE);
  }],
  ['missing-barrier', 'a live STE gets a new table by one store', (b, wrong) => {
    b.attached(2);
    const table = b.zeroed();
    if (!wrong) b.cpu.barrier('order', Domain.outer);
    b.store(b.entry + 24, at(table));
    b.run(CFGI_STE, TLBI_ALL);
  }],
  ['missing-barrier', 'a table pointer has a barrier for its own CPU alone', (b, wrong) => {
    const slot = b.attached(1).tables.slot(0x20_0000, 2);
    const table = b.zeroed();
    b.cpu.barrier('complete', wrong ? Domain.nonShareable : Domain.inner);
    b.store(slot, at(table) | 3n);
  }],
  ['missing-barrier', 'a table pointer has an inner barrier, for an SMMU outside that domain', (b, wrong) => {
    const slot = b.attached(1).tables.slot(0x20_0000, 2);
    const table = b.zeroed();
    b.cpu.clean(table, 0x1000);
    b.cpu.barrier('order', wrong ? Domain.inner : Domain.outer);
    b.poke(slot, at(table) | 3n);
  }, NOT_COHERENT],
  ['missing-barrier', 'the doorbell follows its commands', (b, wrong) => {
    b.start().careful = !wrong;
    b.run(TLBI_ALL);
  }],
  ['missing-barrier', 'the doorbell follows a store to a table', (b, wrong) => {
    const { slot } = b.attached(1);
    const index = b.get('CMDQ_PROD');
    b.poke(b.cmdq + 16 * index, ...TLBI_ALL);
    b[wrong ? 'store' : 'poke'](slot, 0n);
    b.set('CMDQ_PROD', index + 1);
  }],
  ['missing-cache-clean', 'the stream table is dirty when the SMMU is enabled', (b, wrong) => {
    b[wrong ? 'store' : 'poke'](b.entry, 1n);
    b.start();
  }, NOT_COHERENT],
  ['missing-cache-clean', "a new table's last zeroes are dirty", (b, wrong) => {
    const slot = b.attached(2).tables.slot(0x20_0000, 2);
    const table = b.zeroed();
    b.flush(table, wrong ? 0xfc0 : 0x1000);
    b.poke(slot, at(table) | 3n);
  }, NOT_COHERENT],
  ['missing-cache-clean', 'commands are cached', (b, wrong) => {
    const index = b.start().get('CMDQ_PROD');
    b.cpu.store64(b.cmdq + 16 * index, 0x30n, { uncached: !wrong });
    b.cpu.barrier();
    b.set('CMDQ_PROD', index + 1);
  }, NOT_COHERENT],
  ['missing-cache-clean', 'a CD is cleaned after its invalidation', (b, wrong) => {
    const { cd } = b.attached(1);
    b[wrong ? 'store' : 'poke'](cd, 0n);
    b.run(CFGI_CD);
    b.flush(cd);
    b.run(CFGI_CD);
  }, NOT_COHERENT],
  ['missing-cache-clean', 'a page is still dirty at a checkpoint', (b, wrong) => {
    const { slot, leaf } = b.attached(1);
    b[wrong ? 'store' : 'poke'](slot + 8, leaf);
  }, NOT_COHERENT],
  ['missing-cache-clean', 'a page is mapped, used and unmapped with one clean', (b, wrong) => {
    const { slot, leaf } = b.attached(1);
    b[wrong ? 'store' : 'poke'](slot + 8, leaf);
    b.dma(0x1000);
    b.poke(slot + 8, 0n);
    b.run(TLBI_ALL);
  }, NOT_COHERENT],
  ['missing-cache-clean', 'a DMA goes through a dirty pointer', (b, wrong) => {
    const { tables } = b.attached(1);
    const slot = tables.slot(0x20_0000, 2);
    b[wrong ? 'store' : 'poke'](slot, at(b.allocate(0x1000)) | 3n);
    tables.map(0x20_0000, MOVED, S1_RW);
    b.dma(0x20_0000);
    b.flush(slot);
  }, NOT_COHERENT],
  ['missing-cache-clean', "an unmap is cleaned after an invalidation, and that was its own and not an interrupt's", (b, wrong) => {
    const { slot } = b.attached(1);
    b.store(slot, 0n);
    b.run(TLBI_ALL);
    b.flush(slot);
    if (!wrong) b.run(TLBI_ALL);
  }, NOT_COHERENT],
];

test.each(DRIVERS)('%s: %s', (rule, _, driver, properties = {}) => {
  const [wrong, right] = [true, false].map((isWrong) => {
    const bench = new Driver(properties);
    driver(bench, isWrong);
    return bench.rules;
  });
  expect(wrong).toEqual([rule]);
  expect(right).toEqual([]);
});

test('a valid bit needs a barrier after the other words too', () => {
  const b = new Driver();
  b.store(b.entry + 16, ...new Tables(b.start()).stage2());
  b.store(b.entry, 0xdn);
  expect(b.rules).toEqual(['missing-barrier', 'unsafe-update']);
});

describe('no finding for', () => {
  test('a software bit that is set after the clean, even when the table is linked in again', () => {
    const b = new Driver(NOT_COHERENT);
    const { tables, cd } = b.attached(1);
    b.store(tables.root, b.peek(tables.root) | SW_SYNC);
    b.dma(0);
    b.install(b.entry, [at(cd) | 0xbn, 0xd4n]);
    expect(b.rules).toEqual([]);
  });

  test("a table that another CPU's store has made dirty", () => {
    const b = new Driver(NOT_COHERENT);
    const slot = b.attached(1).tables.slot(0x20_0000, 2);
    const table = b.allocate(0x1000);
    b.cpu.store64(table, 0n, { cpu: 1 });
    b.poke(slot, at(table) | 3n);
    expect(b.rules).toEqual([]);
  });

  test('a field that changes twice, beside fields that are not in use', () => {
    const b = new Driver();
    const { cd } = b.attached(1);
    for (const bit of [35, 36]) b.change(cd, at(1, bit));
    b.poke(cd + 16, 0x1000n);
    b.run(CFGI_CD);
    expect(b.rules).toEqual([]);
  });

  test.each([
    ['with ASET clear', 0, 0n, 0xbn],
    ['of a substream', 1, at(1, 47), at(1, 59) | 0xbn],
    ['of a nested guest', 0, at(1, 47), 0xfn],
  ])('a page table %s', (_, index, aset, first) => {
    const b = new Driver().start();
    const [tables, contexts] = [new Tables(b), b.allocate(128)];
    const slot = tables.map(0, DATA, S1_RW);
    b.poke(contexts + 64 * index, tables.cd()[0] | aset, tables.cd()[1]);
    b.install(b.entry, [at(contexts) | first, 0xd4n, ...new Tables(b).stage2()]);
    b.change(slot, 0x1000n);
    expect(b.rules).toEqual([]);
  });

  test('a table that has been linked out, or whose SMMU is disabled', () => {
    for (const leave of [(b: Driver) => b.poke(b.entry, 0n), (b: Driver) => b.set('CR0', 8)]) {
      const b = new Driver();
      const { slot } = b.attached(2);
      leave(b);
      b.run(CFGI_STE);
      b.change(slot, 0x1000n);
      expect(b.rules).toEqual([]);
    }
  });
});

describe('id-leak', () => {
  /** Domains come and go with these VMIDs, and the device returns to its default domain after each. */
  function run(vmids: number[], isFreed = true): string[] {
    const b = new Driver({ vmidBits: 8 }).start();
    const [home, recycled] = [new Tables(b), new Tables(b)];
    for (const vmid of vmids) {
      b.install(b.entry, [0xdn, 0n, ...(isFreed ? recycled : new Tables(b)).stage2(vmid)]);
      b.install(b.entry, [0xdn, 0n, ...home.stage2(1)]);
      b.run(TLBI_ALL);
      b.sanitizer.review('checkpoint');
    }
    b.sanitizer.review('end');
    return b.found;
  }
  const all = Array.from({ length: 254 }, (_, index) => index + 2);

  test('is found although the device returns to its default domain', () => expect(run(all)).toEqual(['id-leak']));
  test('is not found in an allocator that goes round', () => expect(run([...all, 2])).toEqual([]));
  test('is not found while IDs are left', () => expect(run(all.slice(0, 200))).toEqual([]));
  test('is not found while the domains may still exist', () => expect(run(all, false)).toEqual([]));
});

test('a table whose every entry points to itself is followed once for each level, and let go', () => {
  const b = new Driver();
  const { tables } = b.attached(2);
  const steps = stepsOf(() => b.poke(tables.root + 8, ...new Array<bigint>(511).fill(at(tables.root) | 3n)));
  expect(steps).toBeLessThan(1e6);
  const words = new Uint32Array(1);
  expect(b.board.cpu.read(tables.root, words)).toBe(true);
  b.poke(b.entry, 0n);
  expect(b.board.cpu.read(tables.root, words)).toBe(false);
});
