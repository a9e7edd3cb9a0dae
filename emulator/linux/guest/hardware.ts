/** Puts a machine's models under QEMU's CPUs. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { alignUp, formatSize, hex } from '../../../devices/core/bits.js';
import { InputError } from '../../../devices/core/errors.js';
import { CONTROL_SIZE, ControlDevice } from '../../../devices/endpoints/control/control.js';
import type { Machine } from '../../machine/machine.js';
import { WallClock } from '../../machine/wall-clock.js';
import { serveVfioUser } from '../../vfio-user/server.js';
import type { ExecutedCode } from '../cpu/executed-code.js';
import { Plugin } from '../cpu/plugin.js';
import { Carrier } from './carrier.js';
import { FIRST_FREE_FD, type Qemu, type QemuOptions } from './qemu.js';
import { QemuControl } from './qemu-control.js';
import { SharedRam } from './shared-ram.js';

const CARRIER_SOCKET = 'carrier.sock';
const FD = { ram: FIRST_FREE_FD, qmp: FIRST_FREE_FD + 1, qtest: FIRST_FREE_FD + 2, plugin: FIRST_FREE_FD + 3 };

/** Starts or stops the CPUs and the machine's clock. */
export type CpuSwitch = (running: boolean) => Promise<void>;

/** What a guest runs on. */
export interface Hardware extends Pick<QemuOptions, 'ramSize' | 'machineArguments' | 'descriptors'> {
  readonly kernelArguments: readonly string[];
  /** The control device's address. Without one, init calls on the second serial port. */
  readonly control?: number;
  readonly clock?: WallClock;
  /** The descriptor of the file behind the RAM. */
  readonly ramFile?: number;
  readonly executedCode?: ExecutedCode;
  /** Where the CPUs wait to be started: prepares QEMU, and gives their switch. */
  prepare?(qemu: Qemu): Promise<CpuSwitch>;
  /** How many MMIO accesses the guest has made. */
  accesses?(): number;
}

export interface HardwareContext {
  /** QEMU's working folder. */
  readonly folder: string;
  readonly cpus: number;
  readonly el2?: boolean;
  /** The path of the plugin, if QEMU is to load it. */
  readonly plugin?: string;
  readonly coverage?: boolean;
  /** Nothing will reach the models before a kernel has turned its MMU on. */
  readonly skipBootCode?: boolean;
  /** A debugger is to be served on this port. */
  readonly gdb?: { readonly port: number; onHalt(halted: boolean): void };
  /** Answers a message from init. */
  exchange(message: Buffer): Buffer;
  onError(error: unknown): void;
  /** Adds a step to the end of the boot. The last added runs first. */
  atClose(release: () => void): void;
}

/** Checks that the guest can reach every register, and finds a free place for the control device or one of the platform's. */
function findFreePlace({ memory, description, platform }: Machine): number {
  const { registers } = platform.memoryMap;
  const [start, end] = [registers.base, registers.base + registers.size];
  const rule = `To run Linux, this machine must keep all registers from ${hex(start)} to ${hex(end - 1)}`;
  let free = start;
  for (const { name, base, size, ram } of memory.regions) {
    if (ram || description.msiControllers.some(({ id }) => id === name)) continue;
    if (base < start || base + size > end) throw new InputError(`${rule}, but ${name} is at ${hex(base)}.`);
    if (base < free + CONTROL_SIZE) free = alignUp(base + size, CONTROL_SIZE);
  }
  if (free < end) return free;
  throw new InputError(`${rule}, and leave ${formatSize(CONTROL_SIZE)} there for the control device.`);
}

function argumentsFor({ platform, description }: Machine, ramSize: number, hasPlugin: boolean): string[] {
  const carrier = {
    driver: 'vfio-user-pci',
    addr: String(platform.qemu.carrierSlot),
    socket: { type: 'unix', path: CARRIER_SOCKET },
    // With posted writes, the guest would run ahead of the models, unless the plugin holds it back.
    'x-no-posted-writes': !hasPlugin,
    // The default of 5 s is too short for a model's longest piece of work on a busy host.
    'x-msg-timeout': 600_000,
  };
  return [
    ['-S', '-M', 'memory-backend=ram', '-cpu', description.linux.qemuCpu ?? platform.qemu.cpu],
    ['-object', `memory-backend-file,id=ram,size=${ramSize},share=on,mem-path=/proc/self/fd/${FD.ram}`],
    ['-chardev', `socket,id=qmp,fd=${FD.qmp}`, '-mon', 'qmp,mode=control'],
    ['-chardev', `socket,id=qtest,fd=${FD.qtest}`, '-object', 'qtest,id=lines,chardev=qtest,log=none'],
    ['-device', JSON.stringify(carrier)],
  ].flat();
}

function loadPlugin(
  { cpu, memory, platform }: Machine,
  carrier: Carrier,
  context: HardwareContext,
): Plugin | undefined {
  if (context.plugin === undefined) return undefined;
  const plugin = new Plugin(cpu, {
    path: context.plugin,
    cpu: platform.cpu,
    coverage: context.coverage,
    skipBootCode: context.skipBootCode,
    ram: memory.regions.filter(({ ram }) => ram),
    registers: platform.memoryMap.registers,
    ramFd: FD.ram,
    firstFd: FD.plugin,
    write: (address, bytes, asCpu) => carrier.access(true, address, bytes, asCpu),
    onError: context.onError,
  });
  context.atClose(() => plugin.close());
  carrier.onPostedWrite = () => plugin.expectWrite();
  return plugin;
}

export async function connectModels(machine: Machine, context: HardwareContext): Promise<Hardware> {
  const { folder, cpus, el2, exchange, onError, atClose } = context;
  const { memory, platform } = machine;
  const ram = new SharedRam(memory, platform.memoryMap);
  atClose(() => ram.close());

  const control = findFreePlace(machine);
  memory.mapMmio(
    'control',
    control,
    CONTROL_SIZE,
    new ControlDevice({ checkpoint: () => machine.checkpoint(), exchange }),
  );
  const freePlace = (): number => findFreePlace(machine);
  const boot = platform.prepareBoot(machine, { cpus, el2, ramSize: ram.size, control, freePlace });
  for (const { name, bytes } of boot.files) writeFileSync(join(folder, name), bytes);

  const clock = new WallClock(machine.clock, () => machine.cpu.drain());
  clock.pause();
  const carrier = new Carrier(memory, platform.memoryMap.registers, clock, onError);
  const plugin = loadPlugin(machine, carrier, context);
  // The sanitizer's last look needs the RAM, and what the plugin knows of it.
  atClose(() => machine.sanitizer.review('end'));
  atClose(() => clock.stop());
  atClose(() => machine.cpu.drain());
  const server = await serveVfioUser(join(folder, CARRIER_SOCKET), carrier);
  atClose(() => server.close());

  return {
    control,
    clock,
    ramSize: ram.size,
    ramFile: ram.fd,
    descriptors: [ram.fd, 'pipe', 'pipe', ...(plugin?.descriptors ?? [])],
    executedCode: plugin?.executedCode,
    machineArguments: [
      ...boot.qemuArguments,
      ...argumentsFor(machine, ram.size, plugin !== undefined),
      ...(plugin?.qemuArguments ?? []),
    ],
    kernelArguments: boot.kernelArguments,
    accesses: () => carrier.accesses,
    async prepare(qemu) {
      const lent = new QemuControl(platform, qemu.socket(FD.qmp), qemu.socket(FD.qtest));
      atClose(
        machine.interrupts.listen({
          line: boot.setLine ?? ((line) => lent.setLine(line.number, line.level)),
          message: (address, data) => carrier.sendMessage(address, data),
        }),
      );
      await lent.prepare();
      const { gdb } = context;
      if (gdb) {
        await lent.serveDebugger(gdb.port, (halted) => {
          gdb.onHalt(halted);
          if (halted) clock.pause();
          else clock.resume();
        });
      }
      return async (running) => {
        if (running) clock.resume();
        await lent.setRunning(running);
        clock.catchUp();
        if (!running) clock.pause();
      };
    },
  };
}
