import { expect, onTestFinished, test } from 'vitest';
import { MiB } from '../../../devices/core/bits.js';
import { createBoard } from '../../../devices/core/board.js';
import { Domain } from '../../../devices/core/cpu-observer.js';
import { Ram } from '../../../devices/core/ram.js';
import { EventRing } from './event-ring.js';
import { EVENT_SIZE, HEADER, RING_EVENTS, SharedState } from './shared-state.js';

const [ROOT, TABLE] = [0x1000, 0x2000];

/** Plays the plugin with one CPU that is never held back, from a given count of events. */
function rig(head = 0) {
  const { memory, cpu } = createBoard();
  memory.mapRam('ram', 0, new Ram(MiB));
  const state = new SharedState(memory.regions);
  onTestFinished(() => void (state.closed || state.close()));
  const errors: unknown[] = [];
  const sees = { stores: true, cleans: true, barriers: true, weakOrder: true };
  const ring = new EventRing(sees, state, cpu, { write: expect.unreachable, onError: (error) => errors.push(error) });
  cpu.attach(ring);
  state.header[HEADER.head] = cpu.event = ring['taken'] = ring['horizon'] = head;

  function append(kind: number, address: number, value = 0): void {
    const event = Buffer.alloc(EVENT_SIZE);
    event.set([kind, 0, 4, 4]);
    event.writeUInt32LE(address, 8);
    event.writeUInt32LE(value, 16);
    state.ring.set(event, (state.header[HEADER.head]++ % RING_EVENTS) * EVENT_SIZE);
  }
  function store(address: number, value: number): void {
    memory.write(address, 4, value);
    const { view, at } = state.line(address)!;
    view.setUint32(at + 4, state.header[HEADER.head], true);
    view.setUint32(at + 8, state.header[HEADER.barriers], true);
    view.setUint8(at + 14, 8 | 16);
    if (view.getUint8(at + 15)) append(0, address, value);
  }
  return { cpu, state, errors, store, cleanAll: () => append(2, 0) };
}

test.each([0, 2 ** 32 - 1])('a line that has run ahead of the present event is unknown (from event %i)', (head) => {
  const { cpu, store, errors } = rig(head);
  const seen = [];
  cpu.watch(ROOT, 4, {
    store: () => seen.push(cpu.line(TABLE)?.dirty, cpu.line(TABLE + 64), cpu.watch(TABLE, 128, {})?.exact),
  });
  store(TABLE, 1);
  store(ROOT, TABLE);
  store(TABLE + 64, 1);
  cpu.drain();
  expect([seen, errors]).toEqual([[true, undefined, false], []]);
});

test('a new watch does not hear the stores of an old one, which its copy includes', () => {
  const { cpu, store } = rig();
  const heard = [];
  const old = cpu.watch(TABLE, 4, {});
  cpu.watch(ROOT, 4, {
    store() {
      old?.end();
      cpu.watch(TABLE, 4, { store: ({ before, after }) => heard.push([before[0], after[0]]) });
    },
  });
  store(ROOT, 1);
  store(TABLE, 1);
  store(TABLE, 2);
  cpu.drain();
  store(TABLE, 3);
  cpu.drain();
  expect(heard).toEqual([[2, 3]]);
});

test('a barrier is known although no event has followed it', () => {
  const { cpu, state, store } = rig();
  store(TABLE, 1);
  state.header.set([1, 0, 0, 1], HEADER.barriers);
  cpu.drain();
  expect(cpu.barrierAfter(cpu.line(TABLE)!.store!)).toBe(Domain.outer);
});

test('a clean of the whole cache reaches the lines that are not watched, and only their earlier stores', () => {
  const { cpu, store, cleanAll } = rig();
  store(ROOT, 1);
  cleanAll();
  store(TABLE, 1);
  cpu.drain();
  expect([cpu.line(ROOT)?.dirty, cpu.line(TABLE)?.dirty]).toEqual([false, true]);
});

test('a watcher that throws is reported, and holds no CPU back', () => {
  const { cpu, state, store, errors } = rig();
  cpu.watch(ROOT, 4, { store: () => expect.unreachable() });
  store(ROOT, 1);
  store(ROOT, 2);
  cpu.drain();
  expect([errors.length, state.header[HEADER.tail]]).toEqual([2, 2]);
});

test('nothing touches the memory once it is unmapped', () => {
  const { cpu, state } = rig();
  const watch = cpu.watch(ROOT, 4, {});
  state.close();
  cpu.drain();
  watch?.end();
  expect([cpu.line(TABLE), cpu.addressesOf(5), cpu.watch(TABLE, 4, {})]).toEqual([undefined, [], undefined]);
});
