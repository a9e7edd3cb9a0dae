import { isDeepStrictEqual } from 'node:util';
import { expect, test } from 'vitest';
import { State } from '../../../devices/core/state.js';
import { CACHE_MODES } from '../../common/cache.js';
import { at, Bench, legacyFixture, NOWHERE, range, scalableFixture, SID, word } from './bench.js';
import { checkExplanation, checkExtent, flatten } from './oracles.js';
import { Workload, SIDS } from './workload.js';

function explain(bench: Bench, address: number, given = {}) {
  const place = { page: Math.floor(address / 4096), offset: address % 4096 };
  const probe = { streamId: SID, pasid: -1, write: false, privileged: false, execute: false, ...place, ...given };
  const walk = bench.unit.inspect().explain(probe);
  const step = flatten(walk.steps).find(({ decisive }) => decisive)!;
  return { ...walk, decided: `${step.name}.${step.decisive}`, step };
}

const outline = (steps) => steps.map(({ name, steps }) => (steps ? `${name} (${outline(steps)})` : name)).join(', ');

test('a legacy walk shows each entry, and blames the level that takes the right away', () => {
  const { bench, second } = legacyFixture();
  const path = bench.map(second, 0x40_3000, 0x5003, { flags: 3 });
  bench.flip(path[2], 1);
  const { outcome, steps, step } = explain(bench, 0x40_3abc, { write: true });
  expect(outline(steps)).toBe(
    'GSTS, RTADDR, root entry, context entry, second stage (SS-PML4E, SS-PDPE, SS-PDE, SS-PTE)',
  );
  expect(outcome).toEqual({
    result: 'faulted',
    fault: 'LGN.2',
    reason: 'W is 0 in the SS-PDE: no permission to write (fault reason 0x05).',
    section: 'VT-d §7.1.3',
  });
  expect(step).toMatchObject({
    address: `0x${path[2].toString(16)}`,
    note: expect.stringMatching(/^index 2; .*read-only/),
  });
  expect(steps[3].fields).toMatchObject({ TT: 'deviceTlb', DID: '5', AW: '2' });
  expect(explain(bench, 0x40_3abc)).toMatchObject({ outcome: { physical: '0x5abc' }, decided: 'SS-PTE.ADDR' });
});

test('a nested walk has each second-stage walk under the entry that it finds', () => {
  const { bench, first } = scalableFixture('nested');
  const path = bench.map(first, 0, 0x5007);
  const second = 'second stage (SS-PML4E, SS-PDPE, SS-PDE)';
  const levels = ['FS-PML4E', 'FS-PDPE', 'FS-PDE', 'FS-PTE'].map((name) => `${name} (${second})`);
  const walk = explain(bench, 0x10, { write: true });
  expect(outline(walk.steps.slice(4))).toBe(
    `PASID directory entry, PASID entry, first stage (${levels.join(', ')}), ${second}`,
  );
  expect(walk.steps[6].steps![3].note).toMatch(/a walk would set A and D$/);
  expect(walk.step).toBe(walk.steps[7].steps![2]);

  bench.put(path[1], 0x4000_0007);
  const broken = explain(bench, 0x10);
  expect(broken).toMatchObject({ outcome: { fault: 'SSS.2' }, decided: 'SS-PDPE.R' });
  expect(broken.steps[6].steps![2]).toMatchObject({ name: 'FS-PDE', note: 'not reached' });
});

test.each([
  ['SRT.2', 'root entry.P', ({ bench }) => bench.flip(bench.rootEntry(), 0)],
  ['SCT.1', 'root entry.CTP', ({ bench }) => bench.put(bench.rootEntry(), NOWHERE + 1)],
  ['SCT.3', 'context entry.bit 5', ({ bench }) => bench.flip(bench.contextEntry(), 5)],
  ['SPT.4', 'PASID entry.AW', ({ bench, entry }) => bench.flip(entry, 4)],
  ['SFS.9', 'PASID entry.PWSNP', ({ bench, entry }) => bench.flip(entry, 87)],
  ['SSS.4', 'PASID entry.SSPTPTR', ({ bench, entry }) => bench.put(entry, word(NOWHERE, 0xc9))],
  ['SFS.2', 'FS-PDE.P', ({ bench, path }) => bench.flip(path[2], 0)],
  ['SGN.2', 'FS-PDPE.US', ({ bench, path }) => bench.flip(path[1], 2)],
  ['SFS.3', 'FS-PTE.ADDR', ({ bench, path }) => bench.flip(path[3], 50)],
  ['SFS.8', 'SS-PDE.W', ({ bench, second }) => bench.map(second, 0, 0x81, { level: 2 })],
  ['RTA.4', 'RTADDR.TTM', ({ bench }) => (bench.write64(0x20, 3 << 10), bench.command('SRTP'))],
])('%s is decided by %s', (fault, decided, spoil) => {
  const fixture = scalableFixture('nested');
  spoil({ ...fixture, path: fixture.bench.map(fixture.first, 0, 0x5007) });
  expect(explain(fixture.bench, 0)).toMatchObject({ outcome: { fault }, decided });
});

test('translation that is off, pass-through and the interrupt range have a deciding field too', () => {
  expect(explain(new Bench(), 0x1234)).toMatchObject({
    outcome: { result: 'bypassed', physical: '0x1234' },
    decided: 'GSTS.TES',
  });
  const { bench } = scalableFixture('passThrough');
  expect(explain(bench, 0x1234)).toMatchObject({ outcome: { result: 'bypassed' }, decided: 'PASID entry.PGTT' });
  expect(explain(bench, 2 ** 48).decided).toBe('DMAR table.HAW');
  expect(explain(bench, 0xfee0_0030)).toMatchObject({
    outcome: { fault: 'IR.29' },
    decided: 'interrupt request.Range',
  });
  const interrupt = () => explain(bench, 0xfee0_0030, { write: true });
  expect(interrupt()).toMatchObject({ outcome: { result: 'interrupt' }, decided: 'GSTS.IRES' });

  const table = bench.allocate();
  bench.write64(0xb8, table, 3);
  bench.command('SIRTP');
  bench.command('IRE');
  expect(interrupt()).toMatchObject({ outcome: { fault: 'IR.22' }, decided: 'IRTE.P' });
  bench.put(table + 16, word(at(0x300, 32), 0x41 << 16, 1));
  expect(interrupt().outcome.reason).toMatch(/^V is 0x41 in the IRTE, .* goes to APIC ID 0x3\.$/);
  expect(bench.messages).toEqual([]);

  // With SHV, the data is added to the handle. A fault's event has what it takes to explain it again.
  expect(explain(bench, 0xfee0_0018, { write: true, data: 1 }).decided).toBe('IRTE.V');
  const faults = [];
  bench.board.trace.fault.events.subscribe((event) => faults.push(event));
  for (const data of [1, 0x10000]) bench.write(0xfee0_0038, undefined, data);
  expect(faults.map(({ name }) => name)).toEqual(['IR.22', 'IR.20']);
  for (const { name, data, length } of faults)
    expect(explain(bench, 0xfee0_0038, { write: true, data, length }).outcome.fault).toBe(name);
});

test('a stale entry shows what has changed behind it, and what the device would get', () => {
  const { bench, second } = legacyFixture();
  const leaf = bench.map(second, 0x1000, 0x5003, { flags: 3 })[3];
  bench.read(0x1000);
  expect(explain(bench, 0x1000).cachedOutcome).toBeUndefined();
  bench.put(leaf, 0);
  const { outcome, cachedOutcome, caches } = explain(bench, 0x1000);
  expect([outcome.fault, cachedOutcome!.physical]).toEqual(['LGN.3', '0x5000']);
  expect(caches).toMatchObject([
    { cache: 'context', covers: '01:01.0', changes: [] },
    {
      cache: 'secondStageTlb',
      holds: '0x5000, read and write',
      changes: [{ name: 'SS-PTE', now: '0x0000000000000000' }],
    },
  ]);
});

test('spaces lists the present PASIDs, and a map takes few steps', () => {
  const { bench, entry, second } = scalableFixture('second');
  bench.put(bench.pasidEntry(70), bench.get(entry), bench.get(entry + 8));
  bench.put(bench.pasidEntry(3), 0x109, 1);
  bench.map(second, 0x20_0000, 0x40_0081, { level: 2, flags: 3 });
  const spaces = bench.unit.inspect().spaces(SID, 10);
  const label = `second stage, DID 5, table 0x${second.toString(16)}`;
  expect(spaces).toMatchObject([
    { kind: 'translated', label },
    { pasid: 3, kind: 'bypassed' },
    { pasid: 70, label },
  ]);
  expect(bench.unit.inspect().spaces(SID, 2)).toHaveLength(2);
  expect(bench.unit.inspect().spaces(SID + 1, 2)).toMatchObject([{ kind: 'blocked' }]);
  expect([5, 0x201, 2 ** 27, 2 ** 36].map(spaces[0].extentAt)).toEqual([
    { pages: 507 },
    { pages: 511, target: 0x401, read: true, write: false },
    { pages: 2 ** 27 },
    { pages: Infinity },
  ]);
});

test('a map shows a page as read-only if its dirty flag cannot be set', () => {
  const { bench, entry, first } = scalableFixture('first');
  bench.map(first, 0, 0x5027, { flags: 0x27 });
  const extent = () => bench.unit.inspect().spaces(SID, 1)[0].extentAt(0);
  expect(extent()).toMatchObject({ target: 5, write: true });
  bench.flip(entry, 87);
  expect(extent()).toMatchObject({ target: 5, read: true, write: false });
});

test.each(CACHE_MODES)('with %s caches, explaining changes nothing', (mode) => {
  for (const seed of range(1, 5)) {
    const driver = Workload.boot(seed, mode);
    const { bench } = driver;
    range(1, 40).forEach(() => driver.step());
    bench.injector.arm({ kind: 'walk-abort', target: 'vtd', after: 0, oneIn: 1, count: 9, delay: 0 });
    const state = State.save(bench);
    const events = [];
    bench.board.trace.events.subscribe((event) => events.push(event));
    const inspector = bench.unit.inspect();
    range(1, 30).forEach(() => inspector.explain(driver.probe()));
    for (const space of inspector.spaces(SIDS[0], 8)) space.extentAt(1);
    expect([isDeepStrictEqual(State.save(bench), state), events]).toEqual([true, []]);
  }
});

test('for random tables and caches, the explanation and the address map agree with the DMA', () => {
  const reached = new Set<string>();
  for (const seed of range(1, Number(process.env.IOMMULAB_RUNS ?? 30))) {
    const driver = Workload.boot(seed);
    for (const round of range(1, 60)) {
      driver.step();
      const probe = driver.probe();
      if (round % 4 === 0) checkExtent(driver.bench, probe);
      const { outcome, cachedOutcome } = checkExplanation(driver, probe);
      reached.add(outcome.fault ?? outcome.result).add(cachedOutcome ? 'stale' : 'translated');
    }
  }
  expect([...reached]).toEqual(expect.arrayContaining(['translated', 'bypassed', 'interrupt', 'stale']));
  expect(reached.size).toBeGreaterThan(35);
});
