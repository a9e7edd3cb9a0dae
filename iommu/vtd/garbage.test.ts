import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CACHE_MODES } from '../common/cache.js';
import { at, type Bench, legacyFixture, scalableFixture, SID, word } from './testing.js';

const MiB = 2 ** 20;
/** The fixtures' tables and queues lie in these pages, so garbage here is garbage in them, and may point to itself. */
const tablePage = fc.integer({ min: 0, max: 19 }).map((index) => MiB + index * 4096);
const anyWord = fc.oneof(
  fc.bigInt(0n, 2n ** 64n - 1n),
  fc.tuple(tablePage, fc.nat(0xfff)).map((parts) => word(...parts)),
  fc
    .tuple(fc.nat(9), fc.nat(3), fc.constantFrom(0, 5, SID), fc.constantFrom(0, SID))
    .map(([type, g, a, b]) => word(type, g << 4, at(a, 16), at(b, 32))),
  fc.nat(63).map((position) => at(1, position)),
);
const address = fc.oneof(fc.constantFrom(0n, 0x1000n, 0xfee0_0010n, 0xfee0_0000n), anyWord);
const attributes = fc.record({
  sid: fc.oneof({ arbitrary: fc.constant(SID), weight: 5 }, fc.nat(0xffff)),
  pasid: fc.oneof(fc.constant(-1), fc.constant(0), fc.nat(0xfffff)),
  privileged: fc.boolean(),
});
const offset = fc.oneof(fc.nat(0xf0), fc.integer({ min: 0x500, max: 0x690 }), fc.nat(0xff8));

function step<T extends unknown[]>(
  run: (bench: Bench, ...values: T) => unknown,
  ...values: { [K in keyof T]: fc.Arbitrary<T[K]> }
) {
  return fc.tuple<T>(...values).map((given) => (bench: Bench) => run(bench, ...given));
}

const steps = fc.oneof(
  step((bench, where, value) => bench.write64(where & ~7, value), offset, anyWord),
  step(
    (bench, where, size, value) => bench.unit.registers.write(where, size, value),
    offset,
    fc.constantFrom(1, 2, 4),
    fc.nat(2 ** 32 - 1),
  ),
  step(
    (bench, name, on) => bench.command(name, on),
    fc.constantFrom('TE', 'SRTP', 'QIE', 'IRE', 'SIRTP', 'CFI'),
    fc.boolean(),
  ),
  step((bench, page, index, value) => bench.put(page + 8 * index, value), tablePage, fc.nat(40), anyWord),
  step((bench, page, position) => bench.flip(page, position), tablePage, fc.nat(200)),
  step((bench, low, high) => bench.submit([low, high]), anyWord, anyWord),
  step((bench) => bench.write32(0x34, 0xff)),
  {
    weight: 3,
    arbitrary: step((bench, write, where, given) => bench.send(write, where, given), fc.boolean(), address, attributes),
  },
  step((bench, where, given) => bench.send(true, where, { ...given, translated: true }), address, attributes),
  step((bench, write, where, given) => bench.translate(where, write, given), fc.boolean(), address, attributes),
  step((bench, where, given) => bench.requestPage(where, given), address, attributes),
  step((bench, answer) => (bench.deviceAnswer = answer), fc.constantFrom('done', 'unanswered', 'unsupported')),
  step((bench) => bench.board.clock.step()),
  step((bench) => bench.sanitizer.review('checkpoint')),
);

const properties = fc.record(
  {
    cachingMode: fc.boolean(),
    enhancedRootPointers: fc.boolean(),
    addressBits: fc.constant(57),
    faultRecords: fc.constant(1),
    domainIds: fc.constant(16),
  },
  { requiredKeys: [] },
);

test('random registers, tables, descriptors and requests never throw or hang, and a reset mends all', () => {
  const reached = new Set<string>();
  const type = fc.constantFrom('legacy', 'first', 'second', 'nested');
  fc.assert(
    fc.property(
      type,
      properties,
      fc.constantFrom(...CACHE_MODES),
      fc.array(steps, { minLength: 40, maxLength: 80 }),
      (kind, given, caches, plan) => {
        const { bench, first, second } =
          kind === 'legacy' ? legacyFixture(given, caches) : scalableFixture(kind, given, caches);
        if (kind === 'legacy') bench.enableQueue(false);
        bench.map(kind === 'first' || kind === 'nested' ? first : second, 0, 0x5007);
        bench.write64(0xb8, MiB, 7);
        bench.write64(0xd0, bench.allocate());
        bench.board.trace.fault.events.subscribe(({ name }) => reached.add(name));
        for (const run of plan) run(bench);
        bench.unit.reset();
        expect(bench.write(0x1000)).toBe(0x1000);
      },
    ),
    { seed: 5, numRuns: Number(process.env.IOMMULAB_RUNS ?? 200) },
  );
  // Garbage that never got past the root entry would prove little.
  expect(reached.size).toBeGreaterThan(25);
});
