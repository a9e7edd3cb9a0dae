/** Consuming commands, and stopping at an error until software acknowledges it (SMMUv3 §4.1, §7.1). */
import { hex } from '../../../devices/core/bits.js';
import { MICROSECOND, type Timer } from '../../../devices/core/clock.js';
import type { State } from '../../../devices/core/state.js';
import type { FaultKind, FaultPlan } from '../../common/injector.js';
import { COMMAND_BYTES, commandNameOf, COMMANDS, OPCODE, type CommandName } from '../layouts/commands.js';
import { CMDQ, CMDQ_CONS, CMDQ_PROD } from '../layouts/registers.js';
import type { Parts } from '../parts.js';
import { PREFETCH_LIMIT, type CommandResult, type Commands } from './commands.js';
import type { Interrupts } from './interrupts.js';
import { Queue } from './queue.js';

/** How much work is done at once, in commands and prefetches. The rest of a long queue takes virtual time. */
const WORK_PER_PASS = 2 ** 16;

export class CommandQueue extends Queue<typeof CMDQ> {
  private readonly command = new Uint32Array(COMMAND_BYTES / 4);
  private readonly nextPass: Timer;
  /** The CMD_SYNC at the head of the queue has had its injected delay. */
  private delayed = false;

  constructor(
    parts: Parts,
    private readonly interrupts: Interrupts,
    private readonly commands: Commands,
  ) {
    super(parts, 'CMDQ', CMDQ, 'cons');
    this.nextPass = parts.context.clock.timer(`${parts.context.id}.commands`, () => this.run());
    parts.registers.onWrite(CMDQ_PROD, (write) => {
      this.auditDoorbell(write.before(CMDQ_PROD.WR));
      this.run();
    });
  }

  run(): void {
    this.consume();
    this.parts.auditor.culprits.command = undefined;
  }

  reset(): void {
    this.nextPass.cancel();
    this.delayed = false;
  }

  persist(state: State): void {
    state.child('nextPass', this.nextPass);
    this.delayed = state.boolean('delayed', this.delayed);
    this.commands.persist(state);
  }

  /** The commands from this index on have just been handed over. */
  private auditDoorbell(from: number): void {
    const { audit, registers, features, context } = this.parts;
    if (!audit || !context.cpu.access || !this.enabled) return;
    const added = this.wrap(registers.get(CMDQ_PROD.WR) - from);
    if (added === 0 || added > Math.min(this.used, this.size)) return;
    const queue = { name: 'command queue', cause: 'commands', section: 'SMMUv3 §3.21.2', coherent: features.coherent };
    const beforeWrap = Math.min(added, this.size - (from % this.size));
    const isVisible =
      audit.live.queued('CMDQ_PROD', queue, this.addressOf(from), beforeWrap * COMMAND_BYTES) &&
      audit.live.queued('CMDQ_PROD', queue, this.addressOf(0), (added - beforeWrap) * COMMAND_BYTES);
    if (isVisible) audit.live.doorbell('CMDQ_PROD');
  }

  private consume(): void {
    const { registers, context, counts, violate } = this.parts;
    if (!this.enabled || this.interrupts.isActive('CMDQ_ERR')) return;
    if (this.nextPass.armed || !this.isConsistent()) return;
    registers.set(CMDQ_CONS.ERR, CMDQ_CONS.ERR.values.CERROR_NONE);
    for (let left = this.used, work = 0; left > 0; left--) {
      if (work >= WORK_PER_PASS) return this.nextPass.arm(MICROSECOND);
      const index = registers.get(CMDQ_CONS.RD);
      const fetched = context.memory.readWords(this.addressOf(index), this.command);
      if (!fetched || this.strikes('command-error')) return this.stop('CERROR_ABT');
      this.parts.auditor.culprits.command = this.addressOf(index);
      const name = commandNameOf(this.command);
      if (!name) {
        violate(
          'reserved-value',
          '§4.1.1',
          `${hex(OPCODE.get(this.command), 2)} is not the opcode of a Non-secure command`,
        );
        return this.stop('CERROR_ILL');
      }
      const slow = name === 'CMD_SYNC' && !this.delayed && this.strikes('slow-invalidation');
      this.delayed = Boolean(slow);
      if (slow) return this.nextPass.arm(slow.delay);
      this.report(name);
      const result = this.commands.execute(name, this.command);
      if (result !== 'consumed') return this.stop(result);
      registers.set(CMDQ_CONS.RD, this.wrap(index + 1));
      counts[name]++;
      this.parts.audit?.consumed(name, this.command);
      if (name === 'CMD_SYNC') this.signalCompletion();
      work += name.startsWith('CMD_PREFETCH') ? PREFETCH_LIMIT : 1;
    }
  }

  private strikes(kind: FaultKind): FaultPlan | undefined {
    const { injector, id } = this.parts.context;
    return injector?.strikes(kind, id);
  }

  private stop(reason: Exclude<CommandResult, 'consumed'>): void {
    if (reason === 'waiting') return;
    this.parts.registers.set(CMDQ_CONS.ERR, CMDQ_CONS.ERR.values[reason]);
    this.interrupts.activate('CMDQ_ERR');
  }

  /** Reserved bits are ignored, which §4.1.5 permits. */
  private report(name: CommandName): void {
    const { id, trace } = this.parts.context;
    if (trace.command.occurs()) trace.command.emit(id, { name, fields: COMMANDS[name].decode(this.command) });
    if (!trace.guestErrors.active && !this.parts.audit) return;
    const reserved = COMMANDS[name].reservedBits(this.command);
    if (reserved.length > 0)
      this.parts.violate('reserved-value', '§4.1.5', `${name} has reserved bit ${reserved[0]} set`);
  }

  private signalCompletion(): void {
    const { CS, MSIAddress, MSIData } = COMMANDS.CMD_SYNC;
    const { command, parts } = this;
    if (CS.get(command) === CS.values.SIG_IRQ)
      this.interrupts.signal('cmdq-sync', MSIAddress.get(command), MSIData.get(command), 'MSI_CMDQ_ABT_ERR');
    else if (CS.get(command) === CS.values.SIG_SEV && parts.features.sev) parts.counts.wakeUpEvents++;
  }
}
