/** What we do to QEMU's own machine, over QMP and qtest. */
import { createInterface } from 'node:readline';
import type { Duplex } from 'node:stream';
import type { Platform } from './platforms.js';

const PCI = { command: 0x04, bar0: 0x10, memoryAndBusMaster: 6 } as const;
const BOARD_DEVICES = '/machine/unattached';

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

  constructor(
    private readonly platform: Platform,
    private readonly qmp: Duplex,
    private readonly qtest: Duplex,
  ) {}

  /** Places the carrier, which no firmware will do, and lets the CPUs run. */
  async start(): Promise<void> {
    const { platform, qmp, qtest } = this;
    const [nextOfQmp, nextOfQtest] = [qmp, qtest].map(linesOf);
    const execute = async (command: string, parameters = {}): Promise<unknown> => {
      qmp.write(`${JSON.stringify({ execute: command, arguments: parameters })}\n`);
      for (;;) {
        const reply = JSON.parse(await nextOfQmp()) as { return?: unknown; error?: { desc: string } };
        if (reply.error) throw new Error(`QEMU refused ${command}: ${reply.error.desc}`);
        if (reply.return) return reply.return;
      }
    };

    await execute('qmp_capabilities');
    if (platform.interruptController) {
      const children = (await execute('qom-list', { path: BOARD_DEVICES })) as { name: string; type: string }[];
      const controller = children.find(({ type }) => type === `child<${platform.interruptController}>`);
      if (!controller) throw new Error(`QEMU has no ${platform.interruptController} in ${BOARD_DEVICES}`);
      this.interruptController = `${BOARD_DEVICES}/${controller.name}`;
    }
    const commands = [
      ...platform.configWrite(PCI.bar0, platform.carrierBase),
      ...platform.configWrite(PCI.command, PCI.memoryAndBusMaster),
    ];
    for (const command of commands) {
      qtest.write(`${command}\n`);
      const reply = await nextOfQtest();
      if (reply !== 'OK') throw new Error(`QEMU answered "${command}" with "${reply}"`);
    }
    await execute('cont');
    // From here on, replies and events are thrown away.
    for (const socket of [qmp, qtest]) socket.removeAllListeners('data').resume();
  }

  /** Drives an input of the interrupt controller. It cannot wait for the reply, as QEMU may be waiting for ours. */
  setLine(number: number, level: boolean): void {
    if (this.interruptController === undefined) return;
    this.qtest.write(`set_irq_in ${this.interruptController} unnamed-gpio-in ${number} ${Number(level)}\n`);
  }
}
