/** For tests: a driver that builds valid tables and then does anything at all, and the devices behind it. */
import { addressOf, GiB, MiB, offsetOf, PAGE_SIZE, pageOf } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import { Random } from '../../../devices/core/random.js';
import type { StoredRecord } from '../../../devices/core/state.js';
import { CACHE_MODES, type CacheMode } from '../../common/cache.js';
import type { Probe } from '../../common/explanation.js';
import type { FaultKind } from '../../common/injector.js';
import { at, Bench, GCMD_BITS, NOWHERE, SID, word } from './bench.js';

export const SIDS = [SID, SID + 1, 0x02f8];
const PASIDS = [0, 1, 65];
const INPUTS = [0, 0x1000, 0x2000, 0x20_0000, 0x20_3000, GiB, GiB + 0x5000];
const ODD_INPUTS = [
  0xfee0_0000,
  0xfee0_0010,
  0xfee0_0030,
  0xfee0_0058,
  0xfeef_fff0,
  0xfee0_0012,
  2 ** 39,
  2 ** 47,
  2 ** 60,
];
/** Data pages, which lie below the tables. */
const OUTPUTS = [0x5000, 0x6000, 0x7000];
const SWITCHES = ['cachingMode', 'enhancedRootPointers', 'pages1G', 'snoopControl', 'supervisor', 'x2apic', 'ats'];
const OTHER_PROPERTIES = [{}, {}, { addressBits: 57 }, { faultRecords: 1 }, { domainIds: 16 }, { pasidBits: 4 }];

interface Memo {
  readonly scalable: boolean;
  /** The roots of each domain's two stages. */
  readonly domains: { first: number; second: number }[];
  interruptTable: number;
  postedDescriptor: number;
  /** Doublewords that belong to some entry. */
  readonly entries: number[];
  /** What has been spoiled, and what it held. */
  readonly spoiled: [address: number, value: bigint][];
}

export class Workload {
  private constructor(
    readonly bench: Bench,
    private random: Random,
    private readonly memo: Memo,
  ) {}

  static boot(seed: number, cacheMode?: CacheMode): Workload {
    const random = new Random(seed, 'driver');
    const switches = SWITCHES.filter(() => random.below(5) === 0).map((name) => [name, name === 'cachingMode']);
    const properties = { ...Object.fromEntries(switches), ...random.pick(OTHER_PROPERTIES) };
    const bench = new Bench(properties, cacheMode ?? random.pick(CACHE_MODES));
    const scalable = random.below(4) > 0;
    bench.enable(Number(scalable));
    if (!scalable && random.below(2)) bench.enableQueue(false);
    const domains = [0, 1].map(() => ({ first: bench.allocate(), second: bench.allocate() }));
    const [interruptTable, postedDescriptor] = [bench.allocate(), bench.allocate()];
    const memo = { scalable, domains, interruptTable, postedDescriptor, entries: [], spoiled: [] };
    return new Workload(bench, random, memo).setUp();
  }

  /** The same driver on a clone of its bench. From here on the two make the same choices. */
  clone(state?: StoredRecord): Workload {
    const seed = this.random.uint32();
    this.random = new Random(seed);
    return new Workload(this.bench.clone(state), new Random(seed), structuredClone(this.memo));
  }

  probe(): Probe {
    const address = this.oneIn(6) ? this.random.pick(ODD_INPUTS) : this.random.pick(INPUTS) + 8;
    const pasid = this.oneIn(this.memo.scalable ? 2 : 30) ? this.rarely(PASIDS, [2, 4096, 2 ** 19]) : NO_PASID;
    return {
      streamId: this.rarely(SIDS, [SID + 2, 0x0900]),
      pasid,
      page: pageOf(BigInt(address)),
      offset: offsetOf(BigInt(address)),
      write: this.oneIn(2),
      privileged: pasid !== NO_PASID && this.oneIn(5),
      execute: false,
    };
  }

  /** Whether the unit let it through. */
  send({ streamId: sid, pasid, page, offset, write, privileged }: Probe, translated = false): boolean {
    return this.bench.send(write, addressOf(page, offset), { sid, pasid, privileged, translated });
  }

  /** One change to the tables or one invalidation, or a request that fills the caches. */
  step(): void {
    const { bench, random } = this;
    const request = this.probe();
    const attributes = { ...request, sid: request.streamId };
    const address = addressOf(request.page);
    random.pick([
      ...Array.from({ length: 6 }, () => () => this.send(request)),
      () => this.send(request, true),
      () => bench.translate(address, request.write, attributes),
      () => bench.requestPage(address, { ...attributes, group: random.below(2) }),
      () => this.map(random.pick(INPUTS)),
      () => this.attach(random.pick(SIDS), random.pick(PASIDS)),
      () => this.writeInterruptEntry(),
      () => this.spoil((old) => old ^ at(1, this.oneIn(2) ? random.below(12) : random.below(64))),
      () => this.spoil((old) => random.pick([0n, old & ~2n, old & ~1n, word(old & 0xfffn, NOWHERE)])),
      () => this.mend(),
      () => this.mend(),
      () => this.invalidate(),
      () => this.invalidate(),
      () => (bench.takeRecord(), bench.write32(0x34, 0xff)),
    ])();
  }

  /** What no driver should do, and what goes wrong in the hardware. */
  misstep(): void {
    const { bench, random } = this;
    const offset = random.pick([random.below(0xf0), 0x500 + random.below(0x190), random.below(0xff8)]);
    const fault = (kind: FaultKind) => () =>
      bench.injector.arm({ kind, target: 'vtd', after: random.below(3), oneIn: 1, count: 1, delay: 1000 });
    random.pick([
      () => bench.write64(offset & ~7, this.anyWord()),
      () => bench.unit.registers.write(offset, random.pick([1, 2, 4]), random.uint32()),
      () => bench.command(random.pick(Object.keys(GCMD_BITS) as (keyof typeof GCMD_BITS)[]), !this.oneIn(3)),
      () => (bench.write64(0x20, this.rarely([bench.root], [NOWHERE]), random.below(4) << 10), bench.command('SRTP')),
      () => bench.submit([this.anyWord(), this.anyWord()]),
      () => this.spoil(() => this.anyWord()),
      () => (bench.deviceAnswer = random.pick(['done', 'unanswered', 'unsupported'] as const)),
      () => bench.board.clock.step(),
      () => bench.sanitizer.review('checkpoint'),
      fault(random.pick(bench.unit.injectable)),
      fault('slow-invalidation'),
    ])();
  }

  private setUp(): this {
    const { bench, memo } = this;
    bench.physicalFunction = SID;
    // The tables lie in the second MiB, and a nested walk must find them there.
    for (const { second } of memo.domains) {
      const pages = Array.from({ length: 64 }, (_, index) => MiB + index * PAGE_SIZE);
      const leaves = [...pages, ...OUTPUTS].map((page) => bench.map(second, page, page + 3, { flags: 3 })[3]);
      memo.entries.push(...leaves.slice(2, 6), leaves[16 + this.random.below(24)]);
    }
    for (const sid of SIDS) for (const pasid of PASIDS) this.attach(sid, pasid);
    for (const input of [...INPUTS, ...INPUTS, ...INPUTS]) this.map(input);
    bench.write64(0xd0, bench.allocate());
    bench.write64(0xb8, this.rarely([memo.interruptTable], [NOWHERE]), 3, this.oneIn(2) ? 0x800 : 0);
    for (let count = 0; count < 3; count++) this.writeInterruptEntry();
    if (this.oneIn(5)) return this;
    bench.command('SIRTP');
    bench.command('IRE');
    bench.command('CFI', this.oneIn(2));
    return this;
  }

  private attach(sid: number, pasid: number): void {
    const { bench, random, memo } = this;
    const did = random.below(memo.domains.length);
    const { first, second } = memo.domains[did];
    const fpd = this.oneIn(10) ? 2 : 0;
    const context = bench.contextEntry(sid);
    memo.entries.push(bench.rootEntry(sid), context, context + 8);
    if (!memo.scalable)
      return bench.put(context, word(second, random.pick([0, 1, 1, 2]) << 2, fpd, 1), word((did + 1) << 8, 2));
    const entry = bench.pasidEntry(pasid, sid);
    if (!bench.unit.features.ats) bench.put(context, bench.get(context) & ~0x14n);
    const type = random.pick([1, 2, 3, 3, 4]);
    const [tracksDirty, snoops] = [this.oneIn(2) ? 0x200 : 0, this.oneIn(12) ? 0 : 1 << 23];
    const firstFlags = random.pick([0, 0x01, 0x11, 0x80]);
    bench.put(
      entry,
      word(second, tracksDirty, type << 6, 2 << 2, fpd, 1),
      word(did + 1, snoops),
      word(first, firstFlags),
    );
    memo.entries.push(bench.directoryEntry(pasid, sid), entry, entry + 8, entry + 16);
  }

  private map(input: number): void {
    const { bench, random, memo } = this;
    const { first, second } = random.pick(memo.domains);
    const level = input >= 0x20_0000 && this.oneIn(3) ? (input >= GiB && this.oneIn(2) ? 3 : 2) : 1;
    const output = level > 1 ? this.rarely([0], [0xc000_0000]) + 0x80 : this.rarely(OUTPUTS, [0xfee0_0000, 2 ** 47]);
    const path =
      memo.scalable && this.oneIn(2)
        ? bench.map(first, input, output + random.pick([7, 7, 7, 0x67, 5, 3]), { level })
        : bench.map(second, input, output + random.pick([3, 3, 3, 1, 2]), { level, flags: 3 });
    memo.entries.push(...path, path[path.length - 1]);
  }

  private writeInterruptEntry(): void {
    const { bench, random, memo } = this;
    const entry = memo.interruptTable + 16 * random.below(3);
    const target = this.oneIn(3) ? word(at(memo.postedDescriptor >> 6, 38), 0x8000) : at(0x300, 32);
    bench.put(entry, word(target, (0x30 + random.below(4)) << 16, 1), this.oneIn(2) ? word(SID, 1 << 18) : 0);
    memo.entries.push(entry, memo.postedDescriptor + 32);
  }

  private spoil(change: (old: bigint) => bigint): void {
    const address = this.random.pick(this.memo.entries);
    const old = this.bench.get(address);
    this.memo.spoiled.push([address, old]);
    this.bench.put(address, change(old));
  }

  private mend(): void {
    const last = this.oneIn(3) ? undefined : this.memo.spoiled.pop();
    if (last) this.bench.put(...last);
  }

  private invalidate(): void {
    const { bench, random } = this;
    const [did, sid, pasid] = [1 + random.below(2), random.pick(SIDS), random.pick(PASIDS)];
    const range = word(random.pick(INPUTS), random.pick([0, 0, 0x40, 9]));
    if (!bench.queue) {
      if (this.oneIn(2)) return bench.write64(0x28, at(4 + 1 + random.below(3), 61), at(sid, 16), did);
      bench.write64(0x500, range);
      return bench.write64(0x508, at(8 + 1 + random.below(3), 60), at(did, 32));
    }
    const descriptors = [
      [word(1, (1 + random.below(3)) << 4, at(did, 16), at(sid, 32))],
      [word(2, (1 + random.below(3)) << 4, at(did, 16)), range],
      [word(3, at(sid, 32)), random.pick(INPUTS)],
      [word(4, random.below(2) << 4, at(random.below(3), 32))],
      [word(6, (2 + random.below(2)) << 4, at(did, 16), at(pasid, 32)), range],
      [word(7, random.pick([0, 1, 3]) << 4, at(did, 16), at(pasid, 32))],
      [word(8, at(sid, 16), at(pasid, 32)), random.pick(INPUTS)],
      [word(9, at(sid, 16)), random.below(2) << 3],
    ].slice(0, this.memo.scalable ? 8 : 4);
    const descriptor = random.pick(descriptors);
    if (this.oneIn(4)) bench.enqueue(descriptor);
    else bench.submit(descriptor);
    // A queue that has stopped at a descriptor gets past it with a wait in its place.
    if (bench.read32(0x34) & 0x10) bench.put(bench.queue + bench.read32(0x80), 5, 0);
  }

  private anyWord(): bigint {
    const { random } = this;
    return random.pick([
      word(at(random.uint32(), 32), random.uint32()),
      word(MiB + random.below(40) * PAGE_SIZE, random.below(PAGE_SIZE)),
      word(random.below(10), random.below(4) << 4, at(random.pick([0, 1, SID]), 16), at(random.pick([0, SID]), 32)),
      at(1, random.below(64)),
    ]);
  }

  private oneIn(count: number): boolean {
    return this.random.below(count) === 0;
  }

  private rarely<T>(usual: readonly T[], odd: readonly T[]): T {
    return this.random.pick(this.oneIn(12) ? odd : usual);
  }
}
