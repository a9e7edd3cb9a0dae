/** What a model is given when it is built, and what the machine asks of it. */
import type { z } from 'zod';
import type { Clock, Timer } from './clock.js';
import type { CpuObserver } from './cpu-observer.js';
import type { DeviceTreeNode } from './device-tree.js';
import type { DmaChannel } from './dma-channel.js';
import type { DmaRoute, PendingDma } from './dma.js';
import type { InterruptLine, Trigger } from './interrupts.js';
import type { MmioHandler } from './mmio.js';
import type { State } from './state.js';
import type { StoredPart } from './stored-parts.js';
import type { Trace } from './trace.js';

/** There is no memory in here: an endpoint reaches it by DMA alone. */
export interface Context {
  readonly id: string;
  /** For `new Random(seed, id)`. */
  readonly seed: number;
  readonly clock: Clock;
  readonly trace: Trace;
  readonly pending: PendingDma;
  /** Physical memory, past any IOMMU. It exists for `iommu-testdev`'s read-back. */
  readonly untranslated: DmaRoute;
}

export interface PlatformContext extends Context {
  /** @internal */
  readonly cpu: CpuObserver;
  /** Takes the next interrupt line. The device tree lists lines in the order in which they were taken. */
  interrupt(name: string, trigger: Trigger): InterruptLine;
  /** A component that was built earlier, which must be of this class. */
  component<T>(id: string, kind: abstract new (...args: never[]) => T): T;
}

export type Json = string | number | boolean | null | readonly Json[] | { readonly [key: string]: Json | undefined };
export type JsonObject = Record<string, Json | undefined>;

export interface Component {
  /** How often each thing has happened since the machine was built. Resets do not clear them. */
  counters?(): Record<string, number>;
  /** Fields for this component's entry in `describe`. */
  describe?(): JsonObject;
  /** All of its state, by names that it keeps for good. Without it, a machine with this component cannot be saved. */
  readonly snapshot?: Readonly<Record<string, StoredPart>>;
  /** @internal In place of `snapshot`. */
  persist?(state: State): void;
  /** Releases what the component holds on the host, such as a file. */
  close?(): void;
}

/** A component with registers at a fixed address. */
export interface PlatformComponent extends Component {
  readonly registers: MmioHandler;
  /** Of the register block, in bytes. */
  readonly size: number;
  /** The machine adds `reg`, `interrupts` and `iommus`, and the unit address to the name. */
  deviceTree?(): DeviceTreeNode;
  /** Fields for the top level of `describe`. Lists from several components are joined. */
  describeMachine?(): JsonObject;
  reset?(): void;
}

/** The device's own `reset` cancels its DMA and its timers. */
export interface PlatformEndpointContext extends PlatformContext {
  /** A way to memory, through this device's IOMMU if it has one. */
  dmaChannel(onSettled?: (status: 'done' | 'faulted') => void): DmaChannel;
  timer(name: string, handler: () => void): Timer;
}

/** A kind of component that a machine file can name. */
export interface ComponentType<Properties> {
  readonly name: string;
  /** One line for `describe`. */
  readonly summary: string;
  /** A `z.strictObject` of the value schemas in properties.ts, with defaults and descriptions. */
  readonly properties: z.ZodType<Properties>;
}

/** A fixed part of a chip that does no DMA of its own: a system controller, a clock gate, a bus arbiter. */
export interface BlockType<Properties = unknown> extends ComponentType<Properties> {
  create(context: PlatformContext & { readonly base: number }, properties: Properties): PlatformComponent;
}
