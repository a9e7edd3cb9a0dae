import { describe, expect, it } from 'vitest';
import { MiB } from './bits.js';
import { createBoard } from './board.js';
import { Domain, type Store, undoStore } from './cpu-observer.js';
import { Ram } from './ram.js';
import { ScriptedCpu } from './scripted-cpu.js';

function rig() {
  const board = createBoard();
  board.memory.mapRam('ram', 0, new Ram(256 * MiB));
  const stores: Store[] = [];
  const listener = { store: (store: Store) => void stores.push(store) };
  return { board, observer: board.cpu, cpus: new ScriptedCpu(board), stores, listener };
}

describe('what a model sees of the CPUs', () => {
  it('is nothing without a source', () => {
    const { cpu, memory } = createBoard();
    memory.mapRam('ram', 0, new Ram(MiB));
    expect([cpu.sees.stores, cpu.watch(0, 8, {}), cpu.line(0)]).toEqual([false, undefined, undefined]);
  });

  it('has each store in its units, with the state between them', () => {
    const { observer, cpus } = rig();
    cpus.store(0x1000, Uint32Array.of(1, 2, 3, 4));
    const states: number[][] = [];
    observer.watch(0x1000, 16, {
      store(store) {
        const words = new Uint32Array(4);
        observer.read(0x1000, words);
        const after = [...words];
        undoStore(store, 0x1000, words);
        states.push([...words, ...after, Number(store.continues)]);
      },
    });
    cpus.store(0x1000, Uint32Array.of(5, 6, 7, 8, 9, 10));
    cpus.store(0x1000, new Uint32Array(4), { unit: 16 });
    expect(states).toEqual([
      [1, 2, 3, 4, 5, 6, 3, 4, 0],
      [5, 6, 3, 4, 5, 6, 7, 8, 1],
      [5, 6, 7, 8, 0, 0, 0, 0, 0],
    ]);
  });

  it('cuts a misaligned store into aligned ones', () => {
    const { observer, cpus, stores, listener } = rig();
    observer.watch(0, 8192, listener);
    cpus.store64(0xffd, 1n);
    expect(stores.map(({ address, size }) => `${address.toString(16)}+${size}`).join()).toBe(
      'ffd+1,ffe+2,1000+4,1004+1',
    );
  });

  it('keeps overlapping watches apart', () => {
    const { observer, cpus, stores, listener } = rig();
    const whole = observer.watch(0, 4096, {});
    const entry = observer.watch(64, 8, listener);
    whole?.end();
    for (const address of [0, 64, 72]) cpus.store64(address, 1n);
    expect(observer.read(0, new Uint32Array(1))).toBe(false);
    entry?.end();
    cpus.store64(64, 2n);
    expect(stores.map(({ address }) => address)).toEqual([64]);
  });

  it('refuses what is not RAM, and too much', () => {
    const { observer } = rig();
    expect([observer.watch(256 * MiB - 4, 8, {}), observer.watch(0, 129 * MiB, {})]).toEqual([undefined, undefined]);
  });

  it.each([false, true])('follows a line through a store, a clean and barriers (watched: %s)', (watched) => {
    const { observer, cpus } = rig();
    if (watched) observer.watch(0, 4096, {});
    const place = cpus.place(0x10n, 0x20n);
    cpus.barrier('complete', Domain.system, { cpu: 1 });
    cpus.store64(72, 1n, { cpu: 1, place });
    const { dirty, store } = observer.line(64)!;
    expect([dirty, observer.addressesOf(store!.place)]).toEqual([true, [0x10n, 0x20n]]);
    cpus.barrier();
    expect(observer.barrierAfter(store!)).toBe(Domain.none);
    cpus.barrier('order', Domain.outer, { cpu: 1 });
    cpus.clean(64, 1, { cpu: 1 });
    cpus.barrier('complete', Domain.inner, { cpu: 1 });
    expect([observer.barrierAfter(store!), observer.barrierAfter(store!, 'complete')]).toEqual([3, 2]);
    expect(observer.line(64)?.dirty).toBe(false);
    expect(observer.barrierAfter(observer.line(64)!.clean!)).toBe(Domain.inner);
    cpus.store64(64, 1n, { uncached: true });
    expect(observer.line(64)?.dirty).toBe(false);
  });

  it('knows what a dirty line held when it was last clean', () => {
    const { observer, cpus } = rig();
    const words = new Uint32Array(1);
    cpus.store64(0, 1n);
    observer.watch(0, 64, {});
    expect(observer.readCleaned(0, words)).toBe(false);
    cpus.clean(0);
    cpus.store64(0, 2n);
    cpus.store64(0, 3n);
    expect([observer.readCleaned(0, words), words[0]]).toEqual([true, 1]);
  });

  it("takes in hardware's own updates without telling them", () => {
    const { board, observer, cpus, stores, listener } = rig();
    observer.watch(0, 64, listener);
    board.memory.compareAndSwap(0, 0n, 0x40n);
    cpus.store64(0, 0n);
    expect(stores.map(({ before }) => before[0])).toEqual([0x40]);
  });

  it('knows the last store to each watched word, and to each other line', () => {
    const { observer, cpus } = rig();
    observer.watch(0, 64, {});
    [0, 8, 64, 72].forEach((address, index) => cpus.store64(address, 1n, { place: index + 1 }));
    expect([0, 4, 8, 16, 64].map((address) => observer.placeOf(address))).toEqual([1, 1, 2, 0, 4]);
  });

  it('names the register write that is being served', () => {
    const { observer, cpus } = rig();
    let seen;
    cpus.writeRegister(() => (seen = observer.access), { cpu: 3, place: 7 });
    expect([seen, observer.access]).toEqual([{ cpu: 3, place: 7, epoch: 0, release: false }, undefined]);
  });
});
