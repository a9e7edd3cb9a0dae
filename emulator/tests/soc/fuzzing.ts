/** One round of fuzzing, for either IOMMU: a driver that is half right, watched by several oracles. */
import assert from 'node:assert/strict';
import { addressOf, hex, offsetOf, pageOf } from '../../../devices/core/bits.js';
import { DmaRequest } from '../../../devices/core/dma.js';
import { InputError } from '../../../devices/core/errors.js';
import { Random } from '../../../devices/core/random.js';
import { State, type Stored, type StoredRecord } from '../../../devices/core/state.js';
import { CACHE_MODES } from '../../../iommu/common/cache.js';
import type { Outcome } from '../../../iommu/common/explanation.js';
import type { MachineOptions, MachineSpec } from '../../machine/create.js';
import { readSource } from '../../machine/file/file.js';
import { differences, restoredCopy } from '../../snapshot/testing/copies.js';
import { DATA, flatten, NOWHERE, PROTECT, ROOT, TABLE, type Bench } from './bench.js';

const STEPS = 150;
const UNMAPPED = 0xf000_0000;
/** Tables that point to themselves, and leaves that lead to the tables or to the registers of the IOMMU or a master. */
const PLACES = [
  DATA,
  DATA,
  DATA,
  DATA + 0x100_0000,
  0,
  ROOT,
  TABLE,
  PROTECT,
  NOWHERE,
  0x20205000,
  0x20d01000,
  0x25000000,
];

/** It makes its choices from `random` alone, so that two machines can be given the same steps. */
export type Move<B extends Bench> = (bench: B, random: Random) => unknown;

export interface Target<B extends Bench> {
  readonly iommu: string;
  build(options: MachineOptions, random: Random): B;
  /** What a driver of this IOMMU does, rightly or not. */
  readonly moves: readonly Move<B>[];
  /** Sets the IOMMU up again whatever has been done to it. */
  setUp(bench: B): void;
}

/** A snapshot looks at all RAM near what has been touched. */
export function withLittleRam(board: string): MachineSpec {
  const ram = [ROOT, DATA].map((base) => ({ base, size: 0x40000 }));
  return { ...(readSource(board).data as object), ram } as MachineSpec;
}

export function someWord(random: Random): number {
  const descriptor = random.pick(PLACES) + random.pick([1, 2, 2, 0x202, 0x40002, random.below(0x40)]);
  return random.pick([descriptor, descriptor, descriptor, 0, random.below(16), 2 ** random.below(32), random.uint32()]);
}

/** Mostly from a few pages and sections, so that accesses meet what earlier steps have left. */
export function someIova(random: Random): number {
  const [page, section] = [random.below(0x14000), random.below(18) * 2 ** 20 + random.below(0x2000)];
  return random.pick([page, page, page, section, section, random.below(0x100) << 12, random.uint32() * 2 ** 8]);
}

function accessRegister(bench: Bench, random: Random): void {
  const { blocks, iommus } = bench.facts;
  const { base, size } = random.below(2) ? iommus[0] : random.pick(blocks);
  const offset = random.pick([
    4 * random.below(0x57),
    random.pick([0, 0x18, 0x220, 0x380, 0xf00]),
    random.below(0x1000),
  ]);
  const [address, width] = [Number(base) + (offset % Number(size)), random.pick([4, 4, 4, 2, 1])];
  if (random.below(4) === 0) bench.machine.memory.read(address, width);
  else bench.machine.memory.write(address, width, someWord(random));
}

function transfer(bench: Bench, random: Random): void {
  bench.dma(someIova(random), DATA, { device: random.below(2), length: random.pick([1, 8, 200, 5000]) });
}

function setGates(bench: Bench, open: number): void {
  for (const { type, base } of bench.facts.blocks) if (type === 'gate') bench.poke(Number(base), open);
}

function registersAfterPowerCycle(bench: Bench): number[] {
  bench.machine.clock.advance(1e6);
  for (const open of [0, 1]) setGates(bench, open);
  return Array.from({ length: 64 }, (_, index) => bench.get(4 * index));
}

const MOVES: Move<Bench>[] = [
  accessRegister,
  transfer,
  transfer,
  (bench, random) => bench.level1((1 + random.below(17)) * 2 ** 20, someWord(random), random.pick([1, 1, 16])),
  (bench, random) =>
    bench.level2(random.below(0x14) << 12, someWord(random), random.pick([1, 1, 16, random.below(16)])),
  (bench, random) => (random.below(4) ? bench.machine.clock.advance(random.below(3000)) : bench.machine.checkpoint()),
  (bench, random) => random.below(4) === 0 && setGates(bench, 1),
];

/** Sends a read straight to the IOMMU, and says what became of it. */
function realOutcome({ machine, facts }: Bench, iova: number): Partial<Outcome> {
  const iommu = machine.iommu(String(facts.devices[0].iommu));
  const request = new DmaRequest(facts.devices[0].id, undefined as never);
  const streamId = Number(facts.devices[0].streamId);
  Object.assign(request, { streamId, page: pageOf(iova), offset: offsetOf(iova), length: 1, data: new Uint8Array(1) });
  let fault: string | undefined;
  const bypassed = iommu.counters?.().bypassed;
  const subscription = machine.trace.fault.events.subscribe(({ name }) => (fault = name));
  const status = iommu.dma(request);
  subscription.unsubscribe();
  machine.pending.cancel(request);
  if (fault) return { result: status === 'pending' ? 'stalled' : 'faulted', fault, physical: undefined };
  const result = iommu.counters?.().bypassed === bypassed ? 'translated' : 'bypassed';
  return { result, fault, physical: hex(request.address) };
}

/** Explains an access, checks that against the address map and the real thing, and returns the kind of case. */
function checkExplanation(bench: Bench, iova: number): string {
  const walk = bench.explain(iova);
  const { result, fault, physical } = walk.cachedOutcome ?? walk.outcome;
  const context = JSON.stringify({ iova: hex(iova), walk });
  const deciding = flatten(walk.steps).filter(({ decisive }) => decisive !== undefined);
  assert.ok(deciding.length === 1 && String(deciding[0].decisive) in deciding[0].fields, context);
  assert.ok(!walk.cachedOutcome || walk.caches.length > 0, context);

  const { space } = bench;
  const page = pageOf(iova % 2 ** 32) + pageOf(Number(/from (0x\w+)/.exec(space.label)?.[1] ?? 0));
  const { pages, target } = space.extentAt(page);
  for (const step of [0, Math.min(pages, 2 ** 20 - (page % 2 ** 20)) - 1]) {
    const mapped = target === undefined ? undefined : hex(addressOf(target + step));
    assert.equal(bench.explain(Number(addressOf(page + step))).outcome.physical, mapped, context);
  }
  assert.deepEqual(realOutcome(bench, iova), { result, fault, physical }, context);
  return walk.cachedOutcome ? 'stale' : (fault ?? result);
}

/** Changes one value somewhere in a stored state. */
function damage(record: StoredRecord, random: Random): void {
  const places: [StoredRecord, string][] = [];
  const visit = (holder: StoredRecord): void => {
    for (const [key, value] of Object.entries(holder)) {
      places.push([holder, key]);
      if (typeof value === 'object' && value && !(value instanceof Uint8Array)) visit(value as StoredRecord);
    }
  };
  visit(record);
  const numbers = places.filter(([holder, key]) => typeof holder[key] === 'number');
  const [holder, key] = random.pick(random.below(4) ? numbers : places);
  const others: Stored[] = [0, [], {}, 'table', random.bytes(4)];
  holder[key] = random.pick(
    typeof holder[key] === 'number' ? [0, 1, random.below(64), someWord(random), 2 ** 52] : others,
  );
}

/** Returns whether the damaged state was accepted. */
function restoreDamaged(bench: Bench, into: Bench, id: string, random: Random): boolean {
  const [from, to] = [bench, into].map(({ machine }) => ({
    persist: (state: State) => machine.iommu(id).persist?.(state),
  }));
  const record = State.save(from);
  damage(record, random);
  try {
    State.restore(to, record);
    return true;
  } catch (error) {
    if (error instanceof InputError) return false;
    throw error;
  }
}

function traceOf({ machine }: Bench): unknown[] {
  const events: unknown[] = [];
  machine.trace.events.subscribe((event) => events.push(event));
  return events;
}

/** @param seen Counts the kinds of case that were reached. */
export function fuzzRound<B extends Bench>(target: Target<B>, seed: number, seen: Record<string, number>): void {
  const random = new Random(seed, 'round');
  const count = (what: string): void => void (seen[what] = (seen[what] ?? 0) + 1);
  const devices = Array<string>(2).fill(`iommu-testdev,iommu=${target.iommu}`);
  const options = { devices, seed, caches: CACHE_MODES[seed % CACHE_MODES.length] };
  const build = (): B => target.build(options, new Random(seed, 'board'));
  const moves = [...MOVES, ...target.moves];
  /** Only with `explains` is the inspector used, so that a twin without it shows that it changes nothing. */
  const play = (bench: B, part: string, explains: boolean): void => {
    const choices = new Random(seed, part);
    for (let step = 0; step < STEPS / 2; step++) {
      choices.pick(moves)(bench, choices);
      const iova = someIova(choices);
      if (explains) count(checkExplanation(bench, iova));
      else realOutcome(bench, iova);
    }
  };

  const bench = build();
  bench.level2(0, DATA + 2, 8);
  play(bench, 'before', true);
  if (seed % 2 === 1) {
    setGates(bench, 1);
    target.setUp(bench);
    bench.dma(UNMAPPED, DATA);
  }
  const twin = Object.assign(Object.create(bench) as B, { machine: restoredCopy(bench.machine) });
  assert.deepEqual(differences(bench.machine, twin.machine), []);
  if ([bench, twin].map((each) => each.result()).includes('busy')) count('savedWhileHeld');
  const traces = [bench, twin].map(traceOf);
  play(bench, 'after', true);
  play(twin, 'after', false);
  assert.deepEqual(traces[1], traces[0]);
  assert.deepEqual(differences(bench.machine, twin.machine), []);
  for (const { rule } of bench.machine.sanitizer.findings) count(rule);

  const other = build();
  const fresh = registersAfterPowerCycle(other);
  if (restoreDamaged(bench, other, target.iommu, random)) {
    count('damageAccepted');
    const choices = new Random(seed, 'damaged');
    for (let step = 0; step < STEPS / 4; step++) {
      other.explain(someIova(choices));
      choices.pick(moves)(other, choices);
    }
  }

  assert.deepEqual(registersAfterPowerCycle(bench), fresh);
  assert.deepEqual([bench.interrupt, bench.dma(DATA, DATA)], [false, 'ok']);
  target.setUp(bench);
  bench.level1(0x8000_0000, DATA + 2);
  assert.equal(bench.dma(0x8000_0000, DATA), 'ok');
}
