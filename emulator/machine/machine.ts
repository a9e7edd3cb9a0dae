/** A running machine: what its components share, and what can be done to it. build/ puts it together. */
import type { AddressSpace, Region } from '../../devices/core/address-space.js';
import { createBoard, type Board } from '../../devices/core/board.js';
import type { Clock } from '../../devices/core/clock.js';
import type { Component } from '../../devices/core/component.js';
import type { CpuTracker } from '../../devices/core/cpu-tracker.js';
import type { PendingDma } from '../../devices/core/dma.js';
import { InputError } from '../../devices/core/errors.js';
import type { InterruptHub } from '../../devices/core/interrupts.js';
import type { State } from '../../devices/core/state.js';
import { persistComponent } from '../../devices/core/stored-parts.js';
import type { Trace } from '../../devices/core/trace.js';
import type { DeviceType } from '../../devices/endpoints/device-type.js';
import type { CacheMode } from '../../iommu/common/cache.js';
import type { Iommu } from '../../iommu/common/iommu.js';
import { Sanitizer, type SanitizeMode } from '../../iommu/common/sanitizer.js';
import type { Rule } from '../../iommu/sanitizer/rules.js';
import { explainAccess, type Access, type Explanation } from './access.js';
import { traceFindings } from './traced-findings.js';
import type { Platform } from './platform/platform.js';
import { Builder } from './build/builder.js';
import { checkIdIsFree, type Description } from './file/description.js';
import { Entry, type DeviceSpec } from './file/entry.js';
import { factsOf, type MachineFacts } from './facts.js';
import { Injections } from './injection.js';
import { type Part, Parts } from './part.js';
import type { PciAssembly } from './pci/assembly.js';
import type { Dictionary } from './file/source.js';

export interface BuildOptions {
  readonly caches?: CacheMode;
  readonly sanitize?: SanitizeMode;
  /** Rules of the sanitizer that are to give no finding. */
  readonly suppress?: readonly Rule[];
  readonly seed?: number;
  /** Faults to inject, each as `--inject` takes it. */
  readonly inject?: readonly string[];
}

export class Machine implements Board {
  readonly name: string;
  readonly seed: number;
  readonly clock: Clock;
  readonly trace: Trace;
  readonly pending: PendingDma;
  /** @internal */
  readonly cpu: CpuTracker;
  readonly memory: AddressSpace;
  readonly interrupts: InterruptHub;
  readonly sanitizer: Sanitizer;
  /** @internal */
  readonly platform: Platform;
  /** @internal Absent on a board without PCIe. */
  readonly pci: PciAssembly | undefined;
  /** @internal */
  readonly parts = new Parts();
  /** @internal The entries of the hot-plugged devices that are still there, in the order in which they came. */
  readonly plugged = new Map<string, Dictionary>();
  /** @internal The bus as it was built. What is mapped later belongs to another process. */
  readonly ownRegions: ReadonlySet<Region>;
  private readonly injections: Injections;
  private readonly builder: Builder;

  /** @internal Use `createMachine` or `loadMachine`. */
  constructor(
    /** @internal */
    readonly description: Description,
    deviceTypes: readonly DeviceType<unknown>[],
    /** @internal */
    readonly options: BuildOptions,
  ) {
    const board = createBoard(options.seed);
    this.name = description.name;
    this.seed = board.seed;
    this.clock = board.clock;
    this.trace = board.trace;
    this.pending = board.pending;
    this.cpu = board.cpu;
    this.memory = board.memory;
    this.interrupts = board.interrupts;
    this.sanitizer = new Sanitizer(options.sanitize ?? 'warn', this.clock, options.suppress);
    traceFindings(this.sanitizer, this.trace);
    this.injections = new Injections(this);
    this.platform = description.platform;
    this.builder = new Builder(board, this.parts, description, deviceTypes, {
      sanitizer: this.sanitizer,
      injector: this.injections.injector,
      cacheMode: options.caches ?? 'faithful',
    });

    try {
      this.builder.build();
      this.pci = this.builder.pci;
      this.pci?.root.removals.subscribe((removed) => {
        this.parts.delete(removed.id);
        this.plugged.delete(removed.id);
        removed.close?.();
      });
      this.ownRegions = new Set(this.memory.regions);
      for (const fault of options.inject ?? []) this.inject(fault);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** @internal */
  part(id: string): Part {
    return this.parts.named(id);
  }

  /** @internal */
  component(id: string): Component {
    return this.part(id).component;
  }

  /** @internal */
  iommu(id: string): Iommu {
    return this.parts.iommu(id).unit;
  }

  /** How often each thing has happened in a component. Each model's page names its counters. */
  counters(id: string): Record<string, number> {
    return { ...this.component(id).counters?.(), ...this.injections.injector.counters(id) };
  }

  /** What `iommulab describe --json` prints. */
  describe(): MachineFacts {
    return factsOf(this);
  }

  /** Follows an access from its device to memory, and says why it would end as it would. It changes nothing. */
  explain(access: Access): Explanation {
    return explainAccess(this, access);
  }

  /** Puts a new device into the hot-plug slot that its `bus` names, and returns its id. */
  plug(spec: DeviceSpec): string {
    const entry = Entry.fromSpec(spec);
    const isTaken = (id: string): boolean => this.parts.has(id);
    entry.nameIfUnnamed(isTaken);
    checkIdIsFree(entry, isTaken);
    const id = this.builder.addDevice(entry, 'plug');
    this.plugged.set(id, entry.values);
    return id;
  }

  /** Presses a slot's attention button, or with `surprise` pulls the device out at once. */
  unplug(id: string, { surprise = false } = {}): void {
    if (this.part(id).platform || !this.pci)
      throw new InputError(`${id} is not a PCI device, so it cannot be unplugged`);
    this.pci.unplug(id, surprise);
  }

  /** Arms a fault, given as `KIND[,KEY=VALUE]...`. */
  inject(fault: string): void {
    this.injections.arm(fault);
  }

  /** Has a PCI function detect an error, such as `BadTlp` or `CompleterAbort`. A VF's id is `PF.vfN`. */
  raisePciError(id: string, error: string): void {
    if (!this.pci) throw new InputError(`${this.name} has no PCIe`);
    this.pci.raiseError(id, error);
  }

  /** Tells the sanitizer that every unmap so far has returned, and that none is waiting for a deferred flush. */
  checkpoint(): void {
    this.cpu.drain();
    this.sanitizer.review('checkpoint');
  }

  /** Gives the sanitizer its last look, and releases what the components hold on the host, such as files. */
  close(): void {
    this.sanitizer.review('end');
    this.discard();
  }

  /** @internal All but RAM. The clock and the held DMA come last, to see that all their work has an owner. */
  persist(state: State): void {
    const parts = state.within('parts');
    for (const { id, component } of this.parts.values()) persistComponent(parts.within(id), id, component);
    this.pci?.persist(state.within('pci'));
    state.child('bus', this.memory);
    state.child('interrupts', this.interrupts);
    state.child('injections', this.injections);
    state.child('sanitizer', this.sanitizer);
    state.child('dma', this.pending);
    state.child('clock', this.clock);
  }

  /** @internal Closes without a review. */
  discard(): void {
    this.trace.complete();
    for (const { component } of this.parts.values()) component.close?.();
  }
}
