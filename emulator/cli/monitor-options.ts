/** `--monitor`, on the commands that run a machine for a while. */
import type { Command } from 'commander';
import { InputError } from '../../devices/core/errors.js';
import type { Monitor } from '../monitor/server.js';
import { wholeNumber } from './machine-options.js';
import { printMessage } from './output.js';

export interface MonitorFlags {
  readonly monitor?: number;
  readonly paused?: boolean;
}

export function addMonitorOptions(command: Command): Command {
  return command
    .option('--monitor <PORT>', 'serve the monitor and its page on loopback; 0 picks a port', wholeNumber(0, 65535))
    .option('--paused', 'wait for the monitor to resume the machine');
}

/** Listens and prints the address, if the flags ask for a monitor. */
export async function startMonitor({ monitor: port, paused }: MonitorFlags): Promise<Monitor | undefined> {
  if (port === undefined) {
    if (paused) throw new InputError('--paused needs --monitor, or nothing could resume the machine');
    return undefined;
  }
  const monitor = new (await import('../monitor/server.js')).Monitor();
  printMessage(`monitor at ${await monitor.listen(port)}`);
  return monitor;
}
