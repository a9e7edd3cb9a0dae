/** The host's side of the guest's `lab` command, which docs/guest-tests.md describes. */
import { parseArgs } from 'node:util';
import type { Json } from '../../../devices/core/component.js';
import { InputError } from '../../../devices/core/errors.js';
import { Gate } from '../../../devices/soc/gate.js';
import type { LastAccesses } from '../../explain/incidents.js';
import { formatExplanation } from '../../explain/text.js';
import type { ComponentFacts } from '../../machine/facts.js';
import type { Machine } from '../../machine/machine.js';
import { pciName } from '../../machine/platform/platform.js';
import type { KernelLog } from '../verdict/kernel-log.js';

const MAX_DEFERRED = 4096;
/** All that needs none of our models. */
const PEER_COMMANDS = [
  'devices',
  'iommus',
  'device',
  'get',
  'checkpoint',
  'allow',
  'logged',
  'logged-fault',
  'expected-fault',
  'defer',
];
export const NO_MODELS = "the guest runs on QEMU's models, not on ours";

interface Command {
  /** Its arguments; one in brackets is optional. */
  readonly usage: string;
  run(...words: string[]): string | undefined;
}

/** A command that prints nothing. */
function action(usage: string, act: (...words: string[]) => unknown): Command {
  return { usage, run: (...words) => void act(...words) };
}

function idsOf(entries: readonly ComponentFacts[], type: string | undefined): string {
  return entries.flatMap((entry) => (type === undefined || entry.type === type ? entry.id : [])).join('\n');
}

function pick<T>(values: Record<string, T | undefined>, key: string, owner: string): T {
  const value = Object.hasOwn(values, key) ? values[key] : undefined;
  if (value !== undefined) return value;
  throw new InputError(`${owner} has no ${key}, only ${Object.keys(values).join(', ') || 'nothing'}`);
}

export class Lab {
  /** The commands of `lab defer`, oldest first. */
  readonly deferred: string[] = [];
  private readonly commands: Record<string, Command>;

  /** @param onOurModels If not, the machine only describes the hardware. */
  constructor(
    private readonly machine: Machine,
    log: KernelLog,
    accesses: LastAccesses,
    private readonly onOurModels: boolean,
  ) {
    const matching = (pattern: RegExp) => (text: string) => pattern.test(text);
    this.commands = {
      devices: { usage: '[TYPE]', run: (type) => idsOf(machine.describe().devices, type) },
      iommus: { usage: '[TYPE]', run: (type) => idsOf(machine.describe().iommus, type) },
      device: { usage: 'TYPE', run: (type) => this.firstDevice(type) },
      get: { usage: 'ID KEY', run: (id, key) => this.get(id, key) },
      counter: { usage: 'ID NAME', run: (id, name) => String(pick(machine.counters(id), name, id)) },
      counters: {
        usage: 'ID',
        run: (id) =>
          Object.entries(machine.counters(id))
            .map((pair) => pair.join(' '))
            .join('\n'),
      },
      plug: { usage: 'TYPE,bus=PORT[,KEY=VALUE]...', run: (spec) => machine.plug(spec) },
      unplug: action('ID', (id) => machine.unplug(id)),
      yank: action('ID', (id) => machine.unplug(id, { surprise: true })),
      open: action('GATE', (id) => this.gate(id).set(true)),
      close: action('GATE', (id) => this.gate(id).set(false)),
      inject: action('KIND[,KEY=VALUE]...', (fault) => machine.inject(fault)),
      error: action('ID NAME', (id, name) => machine.raisePciError(id, name)),
      checkpoint: action('', () => machine.checkpoint()),
      allow: action('PATTERN', (pattern) => log.allow(new RegExp(pattern))),
      logged: { usage: 'PATTERN', run: (pattern) => log.claim(matching(new RegExp(pattern))) },
      'logged-fault': {
        usage: 'IOVA',
        run: (iova) => {
          accesses.forgetFaults(BigInt(iova));
          return log.claimFault(BigInt(iova));
        },
      },
      'expected-fault': action('IOVA [SIZE]', (iova, size = '1') => {
        accesses.forgetFaults(BigInt(iova), BigInt(size));
        log.allowFaults();
      }),
      explain: {
        usage: 'DEVICE ADDRESS [--write] [--pasid=N] [--privileged] [--execute]',
        run: (...words) => this.explain(words),
      },
      defer: action('COMMAND', (command) => this.defer(command)),
    };
  }

  /** Throws to refuse. */
  answer([name = '', ...words]: string[]): string {
    if (!Object.hasOwn(this.commands, name)) {
      const lines = Object.entries(this.commands).map(([each, { usage }]) => `  lab ${each} ${usage}`.trimEnd());
      throw new InputError(`usage:\n${lines.join('\n')}`);
    }
    if (!this.onOurModels && !PEER_COMMANDS.includes(name)) throw new InputError(NO_MODELS);
    const command = this.commands[name];
    const wanted = command.usage.split(' ').filter(Boolean);
    if (words.length > wanted.length || words.length < wanted.filter((word) => !word.startsWith('[')).length) {
      throw new InputError(`usage: lab ${name} ${command.usage}`);
    }
    return command.run(...words) ?? '';
  }

  /** QEMU's own devices are on its board's bus. */
  private get segment(): number {
    return this.onOurModels ? this.machine.platform.pciSegment : 0;
  }

  private firstDevice(type: string): string {
    const device = this.machine.describe().devices.find((each) => each.type === type && each.iommu !== undefined);
    if (!device) throw new InputError(`the machine has no ${type} behind an IOMMU`);
    return device.id;
  }

  private explain(args: string[]): string {
    const flag = { type: 'boolean' } as const;
    const options = { write: flag, privileged: flag, execute: flag, pasid: { type: 'string' } } as const;
    const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
    if (positionals.length !== 2) throw new InputError(`usage: lab explain ${this.commands.explain.usage}`);
    const [device, address] = [positionals[0].replace(pciName(this.segment), ''), positionals[1]];
    const pasid = values.pasid === undefined ? undefined : Number(values.pasid);
    return formatExplanation(this.machine.explain({ ...values, device, address, pasid }));
  }

  private gate(id: string): Gate {
    const component = this.machine.component(id);
    if (component instanceof Gate) return component;
    throw new InputError(`${id} is not a gate`);
  }

  private get(id: string, key: string): string {
    const value = pick(this.factsOf(id), key, id);
    return typeof value === 'string' ? value : JSON.stringify(value);
  }

  private factsOf(id: string): Record<string, Json | undefined> {
    const facts = this.machine.describe();
    if (id === 'machine') return facts;
    const name = this.machine.platform.deviceName(this.machine.part(id));
    const entry = [...facts.devices, ...facts.iommus, ...facts.blocks].find((each) => each.id === id);
    const pci = entry?.bdf && `/sys/bus/pci/devices/${pciName(this.segment, entry.bdf)}`;
    const sysfs = name === undefined ? pci : `/sys/bus/platform/devices/${name}`;
    return { ...entry?.properties, ...entry, sysfs };
  }

  private defer(command: string): void {
    if (this.deferred.length >= MAX_DEFERRED) throw new InputError(`a test may defer ${MAX_DEFERRED} commands`);
    this.deferred.push(command);
  }
}
