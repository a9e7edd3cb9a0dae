/** What we do to QEMU's own machine, over QMP and qtest. */
import { createInterface } from 'node:readline';
import type { Duplex } from 'node:stream';
import type { Platform } from '../../machine/platform/platform.js';
import { LOOPBACK } from './debugger.js';

const PCI = { command: 0x04, bar0: 0x10, memoryAndBusMaster: 6 } as const;
const BOARD_DEVICES = '/machine/unattached';

interface QmpReply {
  readonly return?: unknown;
  readonly error?: { readonly desc: string };
}

const CLOSED: QmpReply = { error: { desc: 'it has closed its socket' } };

function linesOf(input: Duplex): () => Promise<string> {
  const reader = createInterface({ input }).on('error', () => undefined);
  const lines = reader[Symbol.asyncIterator]();
  return async () => {
    const next = await lines.next();
    if (next.done) throw new Error('QEMU has closed its socket');
    return next.value;
  };
}

export class QemuControl {
  private interruptController: string | undefined;
  private onHalt: ((halted: boolean) => void) | undefined;
  private readonly awaited: ((reply: QmpReply) => void)[] = [];

  constructor(
    private readonly platform: Platform,
    private readonly qmp: Duplex,
    private readonly qtest: Duplex,
  ) {}

  /** Places the carrier, which no firmware will do. */
  async prepare(): Promise<void> {
    const { qmp, qtest } = this;
    const { qemu: board, memoryMap } = this.platform;
    const nextOfQtest = linesOf(qtest);
    createInterface({ input: qmp })
      .on('error', () => undefined)
      .on('line', (line) => {
        // Neither the greeting nor an event is a reply.
        if (/^\{"(return|error)"/.test(line)) this.awaited.shift()?.(JSON.parse(line) as QmpReply);
        else if (/"event": "(STOP|RESUME)"/.test(line)) this.onHalt?.(line.includes('"STOP"'));
      })
      .on('close', () => {
        for (const answer of this.awaited.splice(0)) answer(CLOSED);
      });

    await this.execute('qmp_capabilities');
    if (board.interruptController) {
      const children = (await this.execute('qom-list', { path: BOARD_DEVICES })) as { name: string; type: string }[];
      const controller = children.find(({ type }) => type === `child<${board.interruptController}>`);
      if (!controller) throw new Error(`QEMU has no ${board.interruptController} in ${BOARD_DEVICES}`);
      this.interruptController = `${BOARD_DEVICES}/${controller.name}`;
    }
    const commands = [
      ...board.configWrite(PCI.bar0, memoryMap.registers.base),
      ...board.configWrite(PCI.command, PCI.memoryAndBusMaster),
    ];
    for (const command of commands) {
      qtest.write(`${command}\n`);
      const reply = await nextOfQtest();
      if (reply !== 'OK') throw new Error(`QEMU answered "${command}" with "${reply}"`);
    }
    // From here on, its replies are thrown away.
    qtest.removeAllListeners('data').resume();
  }

  /** Resolves once the CPUs, and with them the guest's clocks, have started or stopped. */
  async setRunning(running: boolean): Promise<void> {
    await this.execute(running ? 'cont' : 'stop');
  }

  /** Lets a debugger in, and tells of each time that the CPUs halt or go on. They are halted to begin with. */
  async serveDebugger(port: number, onHalt: (halted: boolean) => void): Promise<void> {
    this.onHalt = onHalt;
    onHalt(true);
    const reply = await this.execute('human-monitor-command', { 'command-line': `gdbserver tcp:${LOOPBACK}:${port}` });
    if (!String(reply).includes('Waiting for gdb'))
      throw new Error(`QEMU cannot serve a debugger: ${String(reply).trim()}`);
  }

  /** Drives an input of the interrupt controller. It cannot wait for the reply, as QEMU may be waiting for ours. */
  setLine(number: number, level: boolean): void {
    if (this.interruptController === undefined) return;
    this.qtest.write(`set_irq_in ${this.interruptController} unnamed-gpio-in ${number} ${Number(level)}\n`);
  }

  private async execute(command: string, parameters = {}): Promise<unknown> {
    this.qmp.write(`${JSON.stringify({ execute: command, arguments: parameters })}\n`);
    const reply = this.qmp.readable ? await new Promise<QmpReply>((answer) => this.awaited.push(answer)) : CLOSED;
    if (reply.error) throw new Error(`QEMU did not carry out ${command}: ${reply.error.desc}`);
    return reply.return;
  }
}
