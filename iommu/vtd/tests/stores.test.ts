/** The rules that need the CPU's stores. Entries are raw words from chapter 9, and no test but one does any DMA. */
import { describe, expect, test } from 'vitest';
import { PAGE_SIZE, type Wide } from '../../../devices/core/bits.js';
import { ScriptedCpu } from '../../../devices/core/scripted-cpu.js';
import { at, Bench, PGTT, SID, word } from './bench.js';

const [LEGACY, SCALABLE] = [0, 1];
const PWSNP = 1 << 23;
const GLOBAL = { context: [0x11], iotlb: [0x12], interrupt: [0x4], pasid: [0x37] };

/** A driver on an x86 CPU. Whatever the bench writes itself must be there before `start`. */
class Driver {
  readonly bench: Bench;
  readonly cpu: ScriptedCpu;
  /** The context entry of SID, or in scalable mode its entry for PASID 0. */
  readonly entry: number;
  readonly context: number;
  readonly directory: number = 0;
  readonly interrupts: number;

  constructor(
    private readonly mode: number,
    properties: object = {},
  ) {
    const bench = (this.bench = new Bench(properties).enable(mode));
    if (mode === LEGACY) bench.enableQueue(false);
    this.entry = this.context = bench.contextEntry();
    if (mode === SCALABLE) [this.entry, this.directory] = [bench.pasidEntry(0), bench.directoryEntry(0)];
    bench.command('TE', false);
    bench.write64(0xb8, (this.interrupts = bench.allocate()), 7);
    bench.command('SIRTP');
    this.cpu = new ScriptedCpu(bench.board, { weakOrder: false });
  }

  start(): this {
    for (const command of ['TE', 'IRE'] as const) this.cpu.writeRegister(() => this.bench.command(command));
    return this;
  }

  /** Stores doublewords in the order given, each as its index and value. */
  put(address: number, ...stores: [number, Wide][]): void {
    for (const [index, value] of stores) this.cpu.store64(address + 8 * index, BigInt(value));
  }

  putWide(address: number, low: Wide, high: Wide): void {
    this.cpu.store(address, new Uint8Array(BigUint64Array.of(BigInt(low), BigInt(high)).buffer), { unit: 16 });
  }

  /** A zeroed page. */
  table({ clean = true } = {}): number {
    const address = this.bench.allocate();
    this.cpu.store(address, new Uint8Array(PAGE_SIZE));
    if (clean) this.cpu.clean(address, PAGE_SIZE);
    return address;
  }

  /** Stores an entry and cleans it. */
  set(address: number, value: Wide): void {
    this.put(address, [0, value]);
    this.cpu.clean(address);
  }

  /** Attaches a second stage of 4 levels in the right way. */
  attach(table = this.table(), did = 5): number {
    const low = this.mode === LEGACY ? table + 1 : pasidWord('second', table);
    const snoop = this.bench.unit.features.coherent ? PWSNP : 0;
    this.put(this.entry, [1, this.mode === LEGACY ? (did << 8) + 2 : did + snoop], [0, low]);
    this.cpu.clean(this.entry);
    return table;
  }

  attachFirstStage(table = this.table(), snoop = PWSNP): number {
    this.put(this.entry, [2, table], [1, 5 + snoop], [0, pasidWord('first')]);
    this.cpu.clean(this.entry);
    return table;
  }

  detach(): void {
    this.set(this.entry, 0);
    this.invalidate(this.mode === LEGACY ? 'context' : 'pasid', 'iotlb');
    this.put(this.entry, [1, 0], [2 * this.mode, 0]);
    this.cpu.clean(this.entry);
  }

  /** Links in the tables below a top table, down to this level, and returns the last. */
  descend(table: number, level: number): number {
    for (let depth = 4; depth > level; depth--) {
      const next = this.table();
      this.set(table, next + 7);
      table = next;
    }
    return table;
  }

  invalidate(...caches: (keyof typeof GLOBAL)[]): void {
    this.cpu.writeRegister(() => expect(this.bench.submit(...caches.map((cache) => GLOBAL[cache]))).toBe(true));
  }

  /** Each finding's rule and first line, once the run has ended. */
  findings(): string[] {
    const { sanitizer } = this.bench;
    sanitizer.review('checkpoint');
    sanitizer.review('end');
    return sanitizer.findings.map(({ rule, message }) => `${rule}: ${message.split('\n')[0]}`);
  }
}

function pasidWord(type: keyof typeof PGTT, second = 0): bigint {
  return word(second, PGTT[type] << 6, 2 << 2, 1);
}

type Case = [name: string, drive: (driver: Driver) => void, finding?: RegExp];

function judge(mode: number, properties: object, cases: Case[]): void {
  for (const [name, drive, finding] of cases) {
    test(`${finding ? 'wrong' : 'right'}: ${name}`, () => {
      const driver = new Driver(mode, properties).start();
      drive(driver);
      expect(driver.findings()).toEqual(finding ? [expect.stringMatching(finding)] : []);
    });
  }
}

const EARLY = /^unsafe-update: .* was made valid before its other words/;
const TOO_SOON = /^unsafe-update: .* was made invalid and changed further/;
const PIECES = /^unsafe-update: .* piece by piece/;

describe('a legacy context entry', () => {
  judge(LEGACY, {}, [
    ['P is set last and cleared first', (d) => (d.attach(), d.detach(), d.attach())],
    ['P is set before DID and AW', (d) => d.put(d.entry, [0, d.table() + 1], [1, 0x502]), EARLY],
    ['P is set before the pointer', (d) => d.put(d.entry, [1, 0x502], [0, 1], [0, d.table() + 1]), EARLY],
    ['both halves are zeroed before the invalidation', (d) => (d.attach(), d.put(d.entry, [0, 0], [1, 0])), TOO_SOON],
    ['the upper half is zeroed first', (d) => (d.attach(), d.put(d.entry, [1, 0x002], [0, 0])), EARLY],
    ['it is zeroed by one store', (d) => (d.attach(), d.putWide(d.entry, 0, 0), d.invalidate('context', 'iotlb'))],
    ['it is replaced by one store', (d) => (d.attach(), d.putWide(d.entry, d.table() + 1, 0x602))],
    ['it is replaced by two', (d) => (d.attach(), d.put(d.entry, [0, d.table() + 1], [1, 0x602])), PIECES],
    ['a device TLB is allowed later', (d) => d.put(d.entry, [0, d.attach() + 5])],
    ['the ignored bits change', (d) => (d.attach(), d.put(d.entry, [1, 0x57a], [0, 0], [1, 0x502]))],
  ]);
});

describe('a root entry', () => {
  judge(LEGACY, {}, [
    ['the pointer comes before P', (d) => ((table) => d.put(d.bench.root, [0, table], [0, table + 1]))(d.table())],
    ['P comes before the pointer', (d) => d.put(d.bench.root, [0, 1], [0, d.table() + 1]), EARLY],
  ]);
});

describe('a scalable-mode context entry', () => {
  const other = (d: Driver): number => d.context + 32;
  judge(SCALABLE, {}, [
    ['PRE is set later', (d) => ((low) => d.put(other(d), [0, low], [0, low + 0x10]))(d.table() + 0xd)],
    ['P is set first', (d) => d.put(other(d), [0, 1], [0, d.table() + 0xd]), EARLY],
    ['the directory and RID_PASID change apart', (d) => d.put(d.context, [0, d.table() + 0x1d], [1, 9]), PIECES],
  ]);
});

describe('a PASID entry', () => {
  judge(SCALABLE, {}, [
    ['P is set last and cleared first', (d) => (d.attachFirstStage(), d.detach(), d.attach(), d.detach())],
    ['P is set before PGTT', (d) => d.put(d.entry, [1, 5], [0, 1], [0, pasidWord('passThrough')]), EARLY],
    ['P is set before FSPTPTR', (d) => d.put(d.entry, [1, 5], [0, pasidWord('first')], [2, d.table()]), EARLY],
    ['P is set before DID', (d) => d.put(d.entry, [0, pasidWord('second', d.table())], [1, 5]), EARLY],
    ['SSADE is set later', (d) => d.put(d.entry, [0, pasidWord('second', d.attach()) | at(1, 9)])],
    ['PGSNP is set later', (d) => (d.attach(), d.put(d.entry, [1, 5 + PWSNP + 2 ** 24]))],
    ['it is zeroed word by word', (d) => (d.attach(), d.put(d.entry, [0, 0], [1, 0])), TOO_SOON],
    ['another is copied over it', (d) => (d.attach(), d.put(d.entry, [0, pasidWord('passThrough')], [1, 1])), PIECES],
    [
      'an unused first stage is prepared, and one store switches to it',
      (d) => (d.attach(), d.put(d.entry, [2, d.table()]), d.putWide(d.entry, pasidWord('first'), 6 + PWSNP)),
    ],
    [
      'DID and a live first stage change apart',
      (d) => (d.attachFirstStage(), d.put(d.entry, [2, d.table()]), d.putWide(d.entry, pasidWord('first'), 6 + PWSNP)),
      PIECES,
    ],
  ]);
});

describe('a table that is linked before it is zeroed', () => {
  const used = (d: Driver): number => {
    const table = d.table();
    d.put(table, [0, pasidWord('passThrough')]);
    return table;
  };
  judge(SCALABLE, {}, [
    ['zeroes first', (d) => ((table) => (d.put(table, [0, 0]), d.put(d.directory, [1, table + 1])))(used(d))],
    [
      'the pointer first',
      (d) => ((table) => (d.put(d.directory, [1, table + 1]), d.put(table, [0, 0])))(used(d)),
      /^unsafe-update: The PASID directory entry .* still held valid entries/,
    ],
  ]);
});

describe('an IRTE', () => {
  const [REMAPPED, POSTED, SOURCE] = [0x100_0030_0001n, 0x40_0031_8001n, 0x4_0000 + SID];
  const FAR = word(SOURCE, at(1, 32));
  const irte = (d: Driver, ...stores: [number, Wide][]): void => {
    d.put(d.interrupts, ...stores);
    d.invalidate('interrupt');
  };
  judge(LEGACY, {}, [
    [
      'it is written and zeroed lower half first',
      (d) => (irte(d, [0, REMAPPED], [1, SOURCE]), irte(d, [0, 0], [1, 0])),
    ],
    ['a posted one gets its upper half first', (d) => irte(d, [1, FAR], [0, POSTED])],
    ['a posted one gets its lower half first', (d) => irte(d, [0, POSTED], [1, FAR]), EARLY],
    ['it becomes posted by one store', (d) => (irte(d, [0, REMAPPED]), d.putWide(d.interrupts, POSTED, FAR))],
    ['it becomes posted by two', (d) => (irte(d, [0, REMAPPED]), irte(d, [0, POSTED], [1, FAR])), PIECES],
  ]);
});

describe.each([
  ['second', (d: Driver): number => d.attach()],
  ['first', (d: Driver): number => d.attachFirstStage()],
])('the %s stage', (_, attach) => {
  const [LARGE, BREAK] = [0x20_0087, /^break-before-make: The .S-PDE /];
  const directory = (d: Driver): number => d.descend(attach(d), 2);
  const small = (d: Driver, frame: number, flags = 7): number => {
    const table = d.table();
    for (let index = 0; index < 512; index++) d.put(table, [index, frame + index * PAGE_SIZE + flags]);
    return table + 7;
  };
  const half = (d: Driver, address: number, value: number): void => d.cpu.store(address, Uint32Array.of(value));
  judge(SCALABLE, {}, [
    ['a large page is split into the same frames', (d) => d.put(directory(d), [0, LARGE], [0, small(d, 0x20_0000)])],
    ['it is split into other frames', (d) => d.put(directory(d), [0, LARGE], [0, small(d, 0x40_0000)]), BREAK],
    ['it is split with other rights', (d) => d.put(directory(d), [0, LARGE], [0, small(d, 0x20_0000, 5)]), BREAK],
    ['no invalidation parts them', (d) => d.put(directory(d), [0, LARGE], [0, 0], [0, small(d, 0x40_0000)]), BREAK],
    [
      'an invalidation parts them',
      (d) => {
        const table = directory(d);
        d.put(table, [0, LARGE], [0, 0]);
        d.invalidate('iotlb');
        d.put(table, [0, small(d, 0x40_0000)]);
      },
    ],
    ['a large page replaces an empty table', (d) => d.put(directory(d), [0, d.table() + 7], [0, LARGE])],
    ['it replaces other pages', (d) => d.put(directory(d), [0, small(d, 0x40_0000)], [0, LARGE]), BREAK],
    ['a page moves and keeps its size', (d) => d.put(directory(d), [0, LARGE], [0, LARGE + 0x20_0000])],
    [
      'the upper half of a PTE comes first',
      (d) => ((pte) => (half(d, pte + 4, 1), half(d, pte, 0x5007)))(d.descend(attach(d), 1)),
    ],
    [
      'the lower half comes first',
      (d) => ((pte) => (half(d, pte, 0x5007), half(d, pte + 4, 1)))(d.descend(attach(d), 1)),
      /^unsafe-update: The .S-PTE .* was written in parts/,
    ],
  ]);
});

describe('without ECAP.C and SMPWCS', () => {
  const unclean = (what: string): RegExp => new RegExp(`^missing-cache-clean: .*${what}`);
  const leaves = (d: Driver): number => d.descend(d.attach(), 1);
  const both: Case[] = [
    ['everything is cleaned', (d) => (d.set(leaves(d), 0x5003), d.detach())],
    ['a new table is not', (d) => void d.attach(d.table({ clean: false })), unclean('table of SS-PML4Es')],
    [
      'no new table of any level is',
      (d) =>
        [0, 1, 2].reduce((table) => ((next) => (d.set(table, next + 3), next))(d.table({ clean: false })), d.attach()),
      unclean('table of SS-PDPEs'),
    ],
    ['a PTE is not', (d) => d.put(leaves(d), [0, 0x5003]), unclean('SS-PTE')],
    ['a root entry is not', (d) => d.put(d.bench.root, [0, d.table() + 1]), unclean('root entry')],
    ['an IRTE is not', (d) => d.put(d.interrupts, [0, 0x30_0001]), unclean('IRTE')],
    [
      'an entry is cleaned only after its invalidation',
      (d) => (d.attach(), d.put(d.entry, [0, 0]), d.invalidate(d.directory ? 'pasid' : 'context'), d.detach()),
      unclean('(context|PASID) entry'),
    ],
    [
      'a PTE is used by a device and then unmapped, with no clean in between',
      (d) => {
        const table = leaves(d);
        d.put(table, [0, 0x5003]);
        expect(d.bench.read(0)).toBe(0x5000);
        d.set(table, 0);
        d.invalidate('iotlb');
      },
      unclean('SS-PTE.*A DMA by device'),
    ],
    [
      'a software bit is set after the clean',
      (d) => {
        const [top, next] = [d.table(), d.table()];
        d.set(top, next + 3);
        d.put(top, [0, next + 0x403]);
        d.attach(top);
        d.put(top, [0, next + 3]);
      },
    ],
    ['the queue is not cleaned', (d) => (d.put(d.bench.queue, [0, 0x12]), d.invalidate('iotlb'))],
  ];
  describe('in legacy mode', () => judge(LEGACY, { coherent: false }, both));
  describe('in scalable mode', () =>
    judge(SCALABLE, { coherent: false }, [
      ...both,
      ['a directory entry is not', (d) => d.put(d.directory, [1, d.table() + 1]), unclean('PASID directory entry')],
      ['a first stage is not', (d) => d.put(d.attachFirstStage(d.table(), 0), [0, d.table() + 7]), unclean('FS-PML4E')],
      [
        "a process's table is not",
        (d) => {
          const top = d.table({ clean: false });
          d.put(top, [511, d.table() + 3]);
          d.put(d.attachFirstStage(top, 0), [0, d.table({ clean: false }) + 7]);
        },
      ],
      [
        "a guest's first stage is not",
        (d) => {
          const guest = d.table({ clean: false });
          d.put(d.entry, [2, guest], [1, 5]);
          d.set(d.entry, pasidWord('nested', d.table()));
          d.put(guest, [0, 0x5007]);
        },
      ],
      [
        "another PASID's invalidation comes before a clean",
        (d) => {
          d.put(d.entry, [1, 5], [0, pasidWord('passThrough')]);
          d.cpu.writeRegister(() => d.bench.submit([word(0x17, 5 << 16, at(1, 32))]));
          d.cpu.clean(d.entry);
        },
      ],
    ]));

  test('wrong: a table is still dirty when translation is enabled', () => {
    const driver = new Driver(SCALABLE, { coherent: false });
    driver.put(driver.directory, [1, driver.table() + 1]);
    expect(driver.start().findings()).toEqual([expect.stringMatching(unclean('GCMD.*PASID directory entries'))]);
  });
});

describe('with ECAP.C and SMPWCS', () => {
  const dirty = (d: Driver): number => d.table({ clean: false });
  judge(SCALABLE, {}, [
    ['nothing is cleaned', (d) => (d.put(d.directory, [1, dirty(d) + 1]), d.put(d.attachFirstStage(dirty(d)), [0, 7]))],
    ['PWSNP is clear', (d) => void d.attachFirstStage(dirty(d), 0), /^missing-cache-clean: .*FS-PML4E/],
  ]);
});

describe.each([LEGACY, SCALABLE])('domain IDs in mode %i', (mode) => {
  /** The device goes back and forth between its default domain and a user's. */
  const churn = (d: Driver, ids: number[]): void => {
    const tables = [d.table(), d.table()];
    ids.forEach((id, turn) => (d.attach(tables[turn % 2], id), d.detach()));
  };
  const rising = Array.from({ length: 15 }, (_, index) => index + 1);
  judge(mode, { domainIds: 16 }, [
    ['each comes back', (d) => churn(d, [1, 1, 1, 1, 1, 1, 1, 1])],
    ['they go round', (d) => churn(d, [...rising, 1, 2])],
    ['none comes back', (d) => churn(d, rising), /^id-leak: The 16 domain IDs are used up/],
  ]);
});
