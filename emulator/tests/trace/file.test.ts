import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createMachine, InputError, isEvent, readTrace, TraceWriter } from 'iommulab';
import { afterEach, expect, test, vi } from 'vitest';
import { decodeAll, eventfulRun } from '../../host/testing/eventful-run.js';
import { temporaryFolder } from '../../util/cleanup.js';

const path = join(temporaryFolder().path, 'deep/x.trace');
const recorded = () => decodeAll(readFileSync(path));

afterEach(() => vi.useRealTimers());

async function read() {
  const records = [];
  for await (const record of readTrace(path)) records.push(record);
  return records;
}

test('a file gives back the events of each run, with its machine, its counters and its walks', async () => {
  const writer = new TraceWriter(path);
  const events = [];
  const machines = ['smmuv3', 'vtd', 'mt8192', 'dra7'].map((board) => createMachine(board, { seed: 7 }));
  for (const machine of machines) {
    writer.record(machine);
    machine.trace.events.subscribe((event) => events.push(event));
    await eventfulRun(machine);
    machine.close();
  }
  writer.close();

  const records = await read();
  const ofKind = (...kinds) => records.filter(({ kind }) => kinds.includes(kind));
  expect(records.filter(isEvent).map((event) => ({ ...event, walk: undefined }))).toEqual(events);
  expect(ofKind('start', 'end').map(({ label }) => label ?? 'end')).toEqual(
    machines.flatMap(({ name }) => [name, 'end']),
  );
  expect(ofKind('start')[0]).toMatchObject({ seed: 7, machine: { iommus: [{ id: 'smmu0' }] } });
  expect(ofKind('counters').at(-1).counters['dsp1-mmu0']).toEqual(machines[3].counters('dsp1-mmu0'));
  const misses = ofKind('counters').flatMap(({ counters }) => counters.smmu0?.['tlb.misses'] ?? []);
  expect(new Set(misses).size).toBeGreaterThan(2);
  expect(new Set(ofKind('fault').map(({ walk }) => walk?.outcome.result))).toEqual(new Set(['faulted']));
  expect(new Set(ofKind('finding').map(({ walk }) => walk?.cachedOutcome?.result))).toEqual(new Set(['translated']));
  expect(ofKind('topology').at(-1).topology.groups).toContainEqual(expect.objectContaining({ devices: ['engine0'] }));
});

test('no more than the buffer waits to be written, and not for long', () => {
  vi.useFakeTimers();
  const writer = new TraceWriter(path);
  const machine = createMachine('smmuv3');
  writer.record(machine);
  for (let i = 0; i < 20_000; i++) machine.memory.read(0x24000000, 4);
  const early = statSync(path).size;
  vi.advanceTimersByTime(100);
  expect(statSync(path).size - early).toBeLessThanOrEqual(64 * 1024);
  expect([recorded().filter(isEvent).length, recorded().at(-1).kind]).toEqual([20_000, 'cut']);
  writer.close();
  expect(recorded().at(-1).kind).toBe('end');
});

test('more shapes of event than the encoder remembers come back right', () => {
  const writer = new TraceWriter(path);
  const machine = createMachine('smmuv3');
  writer.record(machine);
  const fields = Array.from({ length: 25_000 }, (_, index) => ({ [`f${index % 12_000}`]: index }));
  for (const each of fields) machine.trace.command.emit('smmu0', { name: 'x', fields: each });
  writer.close();
  expect(JSON.stringify(recorded().flatMap((record) => record.fields ?? []))).toBe(JSON.stringify(fields));
});

test('a write that fails is told once, leaves the machine running, and fails the closing', async () => {
  expect(() => new TraceWriter('/dev/full')).toThrow(new InputError('cannot write /dev/full: no space left on device'));
  const errors = [];
  const writer = new TraceWriter(path, { onError: ({ message }) => errors.push(message) });
  const machine = createMachine('smmuv3');
  writer.record(machine);
  machine.trace.guestError('smmu0', 'x'.repeat(2 ** 24));
  await eventfulRun(machine);
  expect(errors).toEqual([expect.stringContaining(`cannot write ${path}`)]);
  expect(() => writer.close()).toThrow(errors[0]);
  expect(recorded().at(-1).kind).toBe('cut');
});

test('a reader gets the records before the damage, and then the kind of problem', async () => {
  const writer = new TraceWriter(path);
  writer.record(createMachine('dra7'));
  writer.close();
  const bytes = readFileSync(path);
  bytes[bytes.length - 14] ^= 1;
  writeFileSync(path, bytes);
  const kinds = [];
  const reading = (async () => {
    for await (const { kind } of readTrace(path)) kinds.push(kind);
  })();
  await expect(reading).rejects.toMatchObject({ problem: 'damaged' });
  expect([kinds[0], kinds.at(-1)]).toEqual(['start', 'counters']);
});
