/** Findings name the code: a scripted CPU drives a remapping unit, and each place is named after its number. */
import { expect, test } from 'vitest';
import type { Frame } from '../../devices/core/frame.js';
import { ScriptedCpu } from '../../devices/core/scripted-cpu.js';
import type { TraceEvent } from '../../devices/core/trace.js';
import type { Finding } from '../../iommu/common/sanitizer.js';
import { at, legacyFixture, word } from '../../iommu/vtd/tests/bench.js';
import { NamedInOrder, traceFindings } from '../machine/traced-findings.js';

const PAGES = word(0x32, at(5, 16));

function frameAt(line: number): Frame {
  return { function: `f${line}`, file: 'drivers/iommu/unit.c', line };
}

function setUp() {
  const { bench, second } = legacyFixture();
  bench.enableQueue(false);
  const cpu = new ScriptedCpu(bench.board);
  const { sanitizer } = bench;
  let place = 0;
  const [write32, write64] = [bench.write32.bind(bench), bench.write64.bind(bench)];
  bench.put = (address, ...words) =>
    cpu.store(address, new Uint8Array(BigUint64Array.from(words, BigInt).buffer), { place });
  bench.write32 = (...args) => cpu.writeRegister(() => write32(...args), { place });
  bench.write64 = (...args) => cpu.writeRegister(() => write64(...args), { place });
  sanitizer.nameWith(async (each) => {
    const frames = cpu.addressesOf(each).map((address) => frameAt(Number(address)));
    await new Promise(setImmediate);
    return { frames, shown: frames };
  });
  const announced: Finding[] = [];
  sanitizer.events.subscribe((finding) => announced.push(finding));
  return {
    bench,
    announced,
    /** Does something at these lines, innermost first. */
    from(lines: number[], act: () => unknown) {
      place = cpu.place(...lines.map(BigInt));
      act();
      place = 0;
    },
    /** Maps a page and has the device use it. Returns the address of its leaf. */
    used(address: number) {
      const leaf = bench.map(second, address, 0x5007)[3];
      bench.write(address);
      return leaf;
    },
    async findings() {
      sanitizer.review('checkpoint');
      await sanitizer.settled();
      return sanitizer.findings;
    },
  };
}

test('a stale entry names the store that changed it, in the message too', async () => {
  const { bench, from, used, findings, announced } = setUp();
  const leaf = used(0x1000);
  from([10, 11], () => bench.put(leaf, 0));
  from([20], () => bench.put(leaf + 8, 0));
  expect(await findings()).toMatchObject([{ rule: 'stale-tlb', stack: [frameAt(10), frameAt(11)] }]);
  expect(announced[0].message).toMatch(
    /\nThe store that changed the descriptor:\n {2}f10 \(drivers\/iommu\/unit.c:10\)\n {2}f11 .*:11\)$/,
  );
});

test('an invalidation that missed is at fault, and the store is given beside it', async () => {
  const { bench, from, used, findings } = setUp();
  const leaf = used(0x1000);
  from([10], () => bench.put(leaf, 0));
  from([30, 31], () => bench.submit([PAGES, 0x2040]));
  expect(await findings()).toMatchObject([
    {
      rule: 'invalidation-too-narrow',
      role: 'the invalidation that missed',
      stack: [frameAt(30), frameAt(31)],
      related: [{ role: 'the store that changed the descriptor', stack: [frameAt(10)] }],
    },
  ]);
});

test('an address that is mapped anew names the unmap first', async () => {
  const { bench, from, used, findings } = setUp();
  const leaf = used(0x1000);
  from([10], () => bench.put(leaf, 0));
  from([20], () => bench.put(leaf, 0x6007));
  bench.write(0x1000);
  expect(await findings()).toMatchObject([{ stack: [frameAt(10)], related: [{ stack: [frameAt(20)] }] }]);
});

test('a rule that blames nothing names the register write that is being served', async () => {
  const { bench, from, findings } = setUp();
  from([40], () => bench.write64(0x90, bench.queue));
  expect(await findings()).toMatchObject([
    { rule: 'register-sequence', role: 'the register write', stack: [frameAt(40)] },
  ]);
});

test('findings fold by their innermost line, whatever the callers, and one cause has four at most', async () => {
  const { bench, from, used, findings, announced } = setUp();
  const leaves = Array.from({ length: 200 }, (_, page) => used(0x1000 * page));
  leaves.slice(0, 20).forEach((leaf, index) => from([10 + (index % 2), 100 + index], () => bench.put(leaf, 0)));
  expect((await findings()).map(({ stack, count }) => [stack![0].line, count]).sort()).toEqual([
    [10, 10],
    [11, 10],
  ]);
  leaves.slice(20).forEach((leaf, index) => from([1000 + index], () => bench.put(leaf, 0)));
  const all = await findings();
  expect(all.reduce((sum, { count }) => sum + count, 0)).toBe(200);
  expect(all).toHaveLength(4);
  expect(announced).toEqual(all);
});

test('in a trace a finding keeps its place among the events, has its stack, and comes once', async () => {
  const { bench, from, used, findings } = setUp();
  const { trace } = bench.board;
  traceFindings(bench.sanitizer, trace);
  const events: TraceEvent[] = [];
  const inOrder = new NamedInOrder<TraceEvent>((event) => events.push(event));
  trace.of('finding', 'command').subscribe((event) => inOrder.add(event));
  for (const caller of [1, 2]) {
    const leaf = used(0x1000 * caller);
    from([10, caller], () => bench.put(leaf, 0x6007));
    bench.write(0x1000 * caller);
  }
  bench.submit();
  expect(events).toEqual([]);
  await findings();
  expect(events).toMatchObject([
    { kind: 'finding', message: expect.stringContaining('unit.c:10'), details: { stack: [frameAt(10), frameAt(1)] } },
    { kind: 'command' },
  ]);
});
