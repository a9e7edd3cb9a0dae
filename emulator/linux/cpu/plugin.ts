/** Our end of the QEMU plugin, for one boot. docs/cpu.md describes the whole. */
import type { CpuTracker } from '../../../devices/core/cpu-tracker.js';
import { addon, POLL } from '../../native/addon.js';
import { EventFd } from '../../native/eventfd.js';
import { ARCHES, type Arch } from '../tools/arch.js';
import { EventRing, type RingListener } from './event-ring.js';
import { ExecutedCode } from './executed-code.js';
import { pluginOption } from './find-plugin.js';
import { type RamRegion, SharedState } from './shared-state.js';

/** How long the event of a register write is waited for. If it takes longer, it comes through the event loop. */
const WRITE_WAIT_MS = 1;

export interface PluginOptions extends RingListener {
  /** From `findPlugin`. */
  readonly path: string;
  readonly cpu: Arch;
  readonly coverage?: boolean;
  /** Leaves out all code until some runs at a virtual address. Register writes by that code would be lost. */
  readonly skipBootCode?: boolean;
  /** In the order in which they lie in RAM's file. */
  readonly ram: readonly RamRegion[];
  /** Writes to these addresses go to `write`. */
  readonly registers: RamRegion;
  /** The numbers that QEMU has for RAM's file, and for the first of `descriptors`. */
  readonly ramFd: number;
  readonly firstFd: number;
}

export class Plugin {
  readonly qemuArguments: readonly string[];
  /** What QEMU must inherit. It ends when our end of the socket closes. */
  readonly descriptors: readonly (number | 'pipe')[];
  readonly executedCode: ExecutedCode | undefined;
  private readonly state: SharedState;
  private readonly ring: EventRing;
  private readonly bell = new EventFd();
  private expectedWrites = 0;

  /** Becomes the source of the tracker. */
  constructor(tracker: CpuTracker, options: PluginOptions) {
    const { path, cpu, coverage, skipBootCode, ram, registers, ramFd, firstFd } = options;
    this.state = new SharedState(ram);
    const sees = { stores: true, cleans: true, barriers: true, weakOrder: ARCHES[cpu].weakOrder };
    this.ring = new EventRing(sees, this.state, tracker, options);
    this.executedCode = coverage ? new ExecutedCode(this.state) : undefined;
    this.descriptors = [this.state.fd, this.bell.fd, 'pipe'];
    const settings = [
      ...[`cpu=${cpu}`, `ram=${ramFd}`, `shared=${firstFd}`, `bell=${firstFd + 1}`, `lifeline=${firstFd + 2}`],
      ...ram.map(({ base, size }) => `region=${base}+${size}`),
      `registers=${registers.base}+${registers.size}`,
      ...(skipBootCode ? ['boot-code=off'] : []),
      ...(coverage ? ['coverage=on'] : []),
    ];
    this.qemuArguments = ['-plugin', pluginOption(path, settings)];
    tracker.attach(this.ring);
    this.bell.listen(() => this.ring.drain());
  }

  /** QEMU has posted a register write, whose event is about to follow. Waiting here saves a turn of the event loop. */
  expectWrite(): void {
    const { ring, bell } = this;
    this.expectedWrites++;
    do {
      bell.take();
      ring.drain();
    } while (ring.writes < this.expectedWrites && addon().poll(bell.fd, POLL.in, WRITE_WAIT_MS) > 0);
    this.expectedWrites = Math.min(this.expectedWrites, ring.writes + 1);
  }

  /** The tracker can still give the addresses of places afterwards. */
  close(): void {
    this.bell.close();
    this.state.close();
  }
}
