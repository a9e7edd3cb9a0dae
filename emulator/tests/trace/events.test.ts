import { createMachine, eventFilter, Host } from 'iommulab';
import { describe, expect, test } from 'vitest';
import { TRACE_KINDS } from '../../../devices/core/trace.js';
import { eventfulRun, FORGOTTEN, MAPPED, UNMAPPED } from '../../host/testing/eventful-run.js';
import { boardNames } from '../../machine/file/file.js';
import { problemOf } from '../../trace/shapes.js';

function listen(machine) {
  const events = [];
  machine.trace.events.subscribe((event) => events.push(event));
  return events;
}

describe.each(boardNames())('on %s', async (board) => {
  const machine = createMachine(board, { devices: ['dma-engine,id=dev,ats=false'] });
  const events = listen(machine);
  await eventfulRun(machine);
  const { iommu } = machine.describe().devices[0];
  const only = (filter) => events.filter(eventFilter(filter));
  const at = (address) => ({ from: address, to: address });

  test('every kind that the architecture has appears, in the shape that files take', () => {
    const wanted = TRACE_KINDS.filter((kind) => kind !== 'guestError' && (kind !== 'command' || machine.pci));
    expect(events.map(({ kind }) => kind)).toEqual(expect.arrayContaining(wanted));
    expect(events.map(problemOf).filter(Boolean)).toEqual([]);
  });

  test('the walk, the fault and the DMA of a refused access belong to its device, in that order', () => {
    const refused = only({ devices: ['dev'], addresses: at(UNMAPPED) });
    expect([...new Set(refused.map(({ kind }) => kind))]).toEqual(['walk', 'fault', 'dma']);
    expect(refused.at(-2)).toMatchObject({ source: iommu, device: 'dev', address: BigInt(UNMAPPED), write: true });
    expect(refused.at(-1)).toMatchObject({ source: 'dev', length: 64 });
  });

  test('a walk has the words that are in memory', () => {
    const { physical, raw } = only({ kinds: ['walk'], addresses: at(MAPPED) })[0];
    expect(Number(raw[0] & 0xffffffffn)).toBe(machine.memory.read(physical, 4));
  });

  test('an invalidation has its range, and a finding its address', () => {
    expect(only({ kinds: ['invalidation'], addresses: at(MAPPED + 0xfff) })).toContainEqual(
      expect.objectContaining({ address: BigInt(MAPPED), dropped: 1 }),
    );
    expect(only({ kinds: ['finding'], addresses: at(FORGOTTEN) })[0]).toMatchObject({
      source: iommu,
      rule: 'stale-tlb',
    });
  });

  test("an endpoint's registers have their address, offset, value and name", () => {
    const access = only({ kinds: ['mmio'], devices: ['dev'] }).find(({ value }) => value === 0xababababn);
    expect(access).toMatchObject({ space: machine.pci ? 'bar0' : 'registers', offset: 0x11c, length: 4, write: true });
    expect(Object.keys(access.registers)).toEqual(['PATTERN']);
    expect(machine.memory.read(Number(access.address), 4)).toBe(0xefefefef);
  });
});

test('a register access is one event with every register that it touches', () => {
  const machine = createMachine('smmuv3', { devices: ['edu'] });
  const events = listen(machine);
  const config = Number(machine.describe().pci.ecam) + (1 << 15);
  machine.memory.read(config, 4);
  machine.memory.write(config + 4, 4, 6);
  machine.memory.read(config + 0xfc, 1);
  expect(events).toMatchObject([
    { source: 'edu0', space: 'config', offset: 0, length: 4, write: false, value: 0x11e81234n },
    { offset: 4, write: true, value: 6n, registers: { Command: { BusMaster: 1 }, Status: {} } },
    { offset: 0xfc, length: 1, value: 0n },
  ]);
});

test('a write comes before the commands that it starts', () => {
  const machine = createMachine('smmuv3');
  const events = listen(machine);
  new Host(machine);
  const first = events.findIndex(({ kind }) => kind === 'command');
  expect(events[first - 1]).toMatchObject({ kind: 'mmio', write: true, registers: { CMDQ_PROD: {} } });
});

test.each(['smmuv3', 'vtd'])(
  'on %s what a VF causes is its own, through ATS too, and its PF stands for it',
  async (board) => {
    const machine = createMachine(board, { devices: ['dma-engine,id=pf,numvfs=2'] });
    const events = listen(machine);
    await eventfulRun(machine, 'pf.vf1');
    const kindsOf = (id) =>
      new Set(
        events
          .filter(eventFilter({ devices: [id], addresses: { from: UNMAPPED, to: UNMAPPED } }))
          .map(({ kind }) => kind),
      );
    expect([...kindsOf('pf.vf1')]).toEqual(expect.arrayContaining(['walk', 'fault']));
    expect([kindsOf('pf'), kindsOf('pf.vf0')]).toEqual([kindsOf('pf.vf1'), new Set()]);
    expect(events).toContainEqual(expect.objectContaining({ kind: 'dma', device: 'pf.vf1', ats: 'translated' }));
    const { address, source } = events.find(({ value }) => value === 0xababababn);
    expect([source, machine.memory.read(Number(address), 4)]).toEqual(['pf.vf1', 0xefefefef]);
  },
);

test('a finding takes the attributes of the request under way only if it is about that request', () => {
  const { trace, sanitizer } = createMachine('vtd');
  const events = listen({ trace });
  const subjects = [{}, { address: '0x1000' }, { address: '0x2000' }, { device: 'other' }];
  trace.serve({ device: 'dev', access: () => ({ address: 0x1234n, write: true, pasid: 5 }) }, () =>
    subjects.forEach((subject, cause) =>
      sanitizer.report('stale-tlb', 'vtd0', `${cause}`, () => ({ message: '', ...subject })),
    ),
  );
  expect(events.map(({ device, address, pasid }) => [device, address, pasid])).toEqual([
    ['dev', 0x1234n, 5],
    ['dev', 0x1000n, 5],
    ['dev', 0x2000n, undefined],
    ['other', undefined, undefined],
  ]);
});

test('a range takes the events that overlap it', () => {
  const dma = { kind: 'dma', time: 0, source: 'dev', address: 0xffff_ffff_ffff_f000n, length: 16 };
  const passes = (from, to) => eventFilter({ addresses: { from: dma.address + from, to: dma.address + to } })(dma);
  expect([passes(-9n, -1n), passes(-9n, 0n), passes(15n, 20n), passes(16n, 20n)]).toEqual([false, true, true, false]);
});

test('only the streams that have a subscriber are active, and they complete with the machine', () => {
  const machine = createMachine('vtd');
  const active = () => TRACE_KINDS.filter((kind) => machine.trace.stream(kind).active);
  expect([active(), machine.trace.active]).toEqual([[], false]);
  const subscription = machine.trace.of('fault', 'dma').subscribe();
  expect(active()).toEqual(['dma', 'fault']);
  machine.close();
  expect([subscription.closed, active(), machine.trace.active]).toEqual([true, [], false]);
});
