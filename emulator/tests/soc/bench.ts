/** A board with `iommu-testdev`s on it, driven by raw offsets and words. It uses none of the models' layouts. */
import assert from 'node:assert/strict';
import { offsetOf, pageOf, split64 } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import type { Inspector, Space, Step, Walk } from '../../../iommu/common/explanation.js';
import { createMachine, type MachineOptions, type MachineSpec } from '../../machine/create.js';
import type { MachineFacts } from '../../machine/facts.js';
import type { Machine } from '../../machine/machine.js';

export const ROOT = 0x4010_0000;
export const TABLE = 0x4012_0400;
export const PROTECT = 0x4013_0100;
export const DATA = 0x4200_0000;
/** No RAM and no registers. */
export const NOWHERE = 0x3000_0000;
export const PATTERN = 0x12345678;

const RESULTS: Record<number, string> = { 0: 'ok', 0xfffffffe: 'busy', 0xdead0002: 'failed', 0xdead0004: 'mismatch' };

export function flatten(steps: readonly Step[]): Step[] {
  return steps.flatMap((step) => [step, ...flatten(step.steps ?? [])]);
}

export class Bench {
  /** A test may put a restored copy here. */
  machine: Machine;
  readonly facts: MachineFacts;

  constructor(board: MachineSpec, options: MachineOptions = {}) {
    this.machine = createMachine(board, { devices: ['iommu-testdev'], ...options });
    this.facts = this.machine.describe();
  }

  /** The rules of the findings so far, after a checkpoint. */
  get rules(): string[] {
    this.machine.checkpoint();
    return [...new Set(this.machine.sanitizer.findings.map(({ rule }) => rule))];
  }

  get interrupt(): boolean {
    return this.machine.interrupts.lines.some(({ level }) => level);
  }

  /** Of the first device. */
  get space(): Space {
    return this.inspector.spaces(Number(this.facts.devices[0].streamId), 1)[0];
  }

  explain(iova: number): Walk {
    const access = { pasid: NO_PASID, write: false, privileged: false, execute: false };
    const streamId = Number(this.facts.devices[0].streamId);
    return this.inspector.explain({ ...access, streamId, page: pageOf(iova), offset: offsetOf(iova) });
  }

  baseOf(id: string): number {
    const { iommus, blocks, devices } = this.facts;
    return Number([...iommus, ...blocks, ...devices].find((entry) => entry.id === id)?.base);
  }

  peek(address: number): number {
    return this.machine.memory.read(address, 4);
  }

  poke(address: number, value: number, copies = 1): void {
    for (let copy = 0; copy < copies; copy++) this.machine.memory.write(address + 4 * copy, 4, value);
    this.machine.clock.runDue();
  }

  /** A register of the first device's IOMMU. */
  get(offset: number): number {
    return this.peek(this.baseOf(String(this.facts.devices[0].iommu)) + offset);
  }

  set(offset: number, value: number): void {
    this.poke(this.baseOf(String(this.facts.devices[0].iommu)) + offset, value);
  }

  level1(iova: number, word: number, copies = 1): void {
    this.poke(ROOT + 4 * Math.floor(iova / 2 ** 20), word, copies);
  }

  /** Also points level 1 at the one level 2 table. */
  level2(iova: number, word: number, copies = 1): void {
    this.level1(iova, TABLE + 1);
    this.poke(TABLE + 4 * ((iova >>> 12) & 0xff), word, copies);
  }

  /** Has a device write at an IOVA, and look for the data at a physical address that is cleared first. */
  dma(iova: number, physical: number, { device = 0, length = 8 } = {}): string {
    const base = Number(this.facts.devices[device].base);
    const [[iovaLow, iovaHigh], [low, high]] = [split64(iova), split64(physical)];
    this.machine.memory.writeBytes(physical, new Uint8Array(length));
    const writes = { 0x04: iovaLow, 0x08: iovaHigh, 0x0c: length, 0x18: 0, 0x1c: low, 0x20: high };
    for (const [offset, value] of Object.entries(writes)) this.poke(base + Number(offset), value);
    this.poke(base + 0x14, 1);
    this.peek(base);
    return this.result(device);
  }

  result(device = 0): string {
    const value = this.peek(Number(this.facts.devices[device].base) + 0x10);
    return RESULTS[value] ?? value.toString(16);
  }

  private get inspector(): Inspector {
    const inspector = this.machine.iommu(String(this.facts.devices[0].iommu)).inspect?.();
    assert.ok(inspector);
    return inspector;
  }
}

/** What differs for a driver between the two MediaTek SoCs. */
const MEDIATEK = {
  mt8173: { select: 0x038, control: 0x50, protect: PROTECT / 2 },
  mt8192: { select: 0x02c, control: 0x20, protect: PROTECT },
};

/** An M4U that has been set up as Linux does it. */
export class M4uBench extends Bench {
  readonly select: number;

  constructor(
    readonly soc: keyof typeof MEDIATEK,
    options: MachineOptions = {},
    board: MachineSpec = soc,
  ) {
    super(board, options);
    this.select = MEDIATEK[soc].select;
    this.setUp();
  }

  setUp(): void {
    const { select, control, protect } = MEDIATEK[this.soc];
    this.set(0x000, ROOT);
    this.set(0x110, control);
    this.set(0x114, protect);
    this.set(0x120, 0x6f);
    this.set(0x124, 0x3fff);
    this.set(select, 3);
    for (const device of this.facts.devices.keys()) this.port(true, { device });
  }

  port(translated: boolean, { device = 0, region = 0 } = {}): void {
    const { larb, port } = this.facts.devices[device];
    const base = this.baseOf(`larb${String(larb)}`);
    const bit = 1 << Number(port);
    if (this.soc === 'mt8192') this.poke(base + 0x380 + 4 * Number(port), Number(translated) + region * 0x5500);
    else this.poke(base + 0xf00, (this.peek(base + 0xf00) & ~bit) | (translated ? bit : 0));
  }

  flushAll(): void {
    this.set(0x020, 2);
  }

  startRange(start: number, end = start): void {
    this.set(0x024, start);
    this.set(0x028, end);
    this.set(0x020, 1);
  }

  flushRange(start: number, end = start): void {
    this.startRange(start, end);
    while (this.get(0x12c) === 0 && this.machine.clock.step());
    this.set(0x12c, 0);
  }

  clearFaults(): void {
    this.set(0x120, 0x106f);
  }
}

/** A DSP's MMU that has been set up as Linux does it. */
export class OmapBench extends Bench {
  constructor(options: MachineOptions = {}, board: MachineSpec = 'dra7') {
    super(board, options);
    this.setUp();
  }

  setUp(): void {
    this.set(0x4c, ROOT);
    this.set(0x1c, 0x1e);
    this.set(0x44, 6);
  }

  load(slot: number, cam: number, ram: number, base = 0): void {
    this.set(0x50, (base << 10) | (slot << 4));
    this.set(0x58, cam);
    this.set(0x5c, ram);
    this.set(0x54, 1);
  }

  flushEntry(iova: number): void {
    this.set(0x58, iova);
    this.set(0x64, 1);
  }

  /** The valid entries as `[slot, CAM, RAM]`, read as Linux reads them. */
  entries(): number[][] {
    return Array.from({ length: 32 }, (_, slot) => {
      this.set(0x50, (this.get(0x50) & 0x7c00) | (slot << 4));
      return [slot, this.get(0x68), this.get(0x6c)];
    }).filter(([, cam]) => cam & 4);
  }
}
