/** Two fabrics that take the same steps, one of which is replaced by its own snapshot whenever a test likes. */
import assert from 'node:assert/strict';
import { InputError } from '../../../../devices/core/errors.js';
import { Random } from '../../../../devices/core/random.js';
import { State, type Stored, type StoredRecord } from '../../../../devices/core/state.js';
import { differences } from '../../../snapshot/testing/copies.js';
import { TestFabric } from './fabric.js';

/** It draws its choices from `random`, and returns what it has read. */
export type Step = (fabric: TestFabric, random: Random) => unknown;

const DAMAGE = [0, 1, 2, 3, 7, 63, 255, 4095, 0xffff, 2 ** 32 - 1, 2 ** 52 - 1, -1, 0.5, true, 'idle', '0x0', null];

/** Every place in a record that holds a value. */
function placesIn(holder: StoredRecord | Stored[]): [holder: StoredRecord, key: string][] {
  return Object.entries(holder).flatMap(([key, value]) => {
    const nests = typeof value === 'object' && value !== null && !(value instanceof Uint8Array);
    return [[holder as StoredRecord, key], ...(nests ? placesIn(value) : [])];
  });
}

/** Takes all that a fabric has recorded since the last call. */
function drain({ iommu, messages, probes }: TestFabric): unknown[] {
  const logs = [...probes].sort(([a], [b]) => (a < b ? -1 : 1)).flatMap(([, { events, resets }]) => [events, resets]);
  return [iommu.seen, iommu.messages, messages, ...logs].flatMap((log): unknown[] => log.splice(0));
}

export class Twins {
  /** It is never saved. */
  readonly original: TestFabric;
  private copy: TestFabric;
  private readonly trace: unknown[] = [];

  constructor(
    private readonly devices: string[],
    private readonly random: Random,
  ) {
    this.original = this.build();
    this.copy = this.build();
  }

  /** Both must read the same, which it returns, and leave the same trace. */
  take(step: Step): unknown {
    const seed = this.random.uint32();
    this.trace.length = 0;
    const [expected, actual] = [this.original, this.copy].map((fabric) => {
      const result = step(fabric, new Random(seed));
      return { result, trace: this.trace.splice(0), recorded: drain(fabric) };
    });
    assert.deepEqual(actual, expected);
    return actual.result;
  }

  /** Returns the snapshot. */
  replaceCopy(): StoredRecord {
    const record = State.save(this.copy);
    this.copy = this.restore(record);
    const [original, copy] = [this.original, this.copy].map(({ board, parts, pci }) => ({ board, parts, pci }));
    assert.deepEqual(differences(original, copy), []);
    return record;
  }

  /** A fabric from a snapshot with a wrong value in one of the devices, or undefined if it is refused. */
  damaged(): TestFabric | undefined {
    const { random } = this;
    const record = State.save(this.copy);
    const places = placesIn(record.parts as StoredRecord).filter(([holder, key]) => {
      // No reset clears a channel's PASID, so the device would not recover.
      if ('busy' in holder && key === 'pasid') return false;
      // Registers, whose names are capitalized, far outnumber all else.
      return /^[a-z]/.test(key) || random.below(8) === 0;
    });
    const [holder, key] = random.pick(places);
    const value = holder[key];
    if (value instanceof Uint8Array) value[random.below(Math.min(value.length, 64))] = random.below(256);
    else if (Array.isArray(value) && value.length > 0) value.splice(0, random.below(2), random.pick(value));
    else holder[key] = typeof value === 'boolean' ? !value : random.pick(DAMAGE);
    try {
      return this.restore(record);
    } catch (error) {
      if (error instanceof InputError) return undefined;
      throw error;
    }
  }

  private build(): TestFabric {
    const fabric = new TestFabric(this.devices);
    const { dma, interrupt, guestErrors } = fabric.board.trace;
    const note = (event: unknown): number => this.trace.push(event);
    dma.events.subscribe(note);
    interrupt.events.subscribe(note);
    guestErrors.events.subscribe(note);
    fabric.pci.errors.subscribe(note);
    return fabric;
  }

  private restore(record: StoredRecord): TestFabric {
    const { parts } = this.copy;
    const fabric = this.build();
    for (const id of fabric.parts.keys()) if (!parts.has(id) || parts.get(id)?.plugged) fabric.pci.unplug(id, true);
    for (const { plugged } of parts.values()) if (plugged) fabric.add('plug', plugged);
    drain(fabric);
    State.restore(fabric, record);
    assert.deepEqual([this.trace.splice(0), drain(fabric)], [[], []], 'restoring has an effect');
    return fabric;
  }
}
