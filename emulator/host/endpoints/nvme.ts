/** As much of an NVMe driver as it takes to run commands, and to bring secondary controllers online. */
import { hex, PAGE_SIZE } from '../../../devices/core/bits.js';
import { bytesOf, wordsOf } from '../../../devices/core/layout.js';
import {
  ADMIN_OPCODE,
  COMMAND,
  COMPLETION,
  DOORBELLS,
  ENTRY_SIZES,
  IDENTIFY,
  REG,
  STATUS,
  VIRTUALIZATION,
} from '../../../devices/endpoints/nvme/layouts.js';
import { HostError } from '../errno.js';
import type { DmaBuffer, EndpointDevice, EndpointDriver } from './endpoint.js';

/** Where the Primary Controller Capabilities give the most that one secondary controller may have. */
const MOST_PER_SECONDARY = { queue: 44, interrupt: 76 };

/** A submission queue and its completion queue, polled, with one command at a time. */
export class QueuePair {
  static readonly ENTRIES = 16;
  readonly submissions: DmaBuffer;
  readonly completions: DmaBuffer;
  private submitted = 0;
  private completed = 0;

  constructor(
    private readonly device: EndpointDevice,
    private readonly id: number,
  ) {
    this.submissions = device.allocateDma(PAGE_SIZE);
    this.completions = device.allocateDma(PAGE_SIZE);
  }

  submit(command: Uint32Array): void {
    const entry = COMMAND.encode({ CID: this.submitted }, command);
    this.submissions.bytes.set(bytesOf(entry), (this.submitted % QueuePair.ENTRIES) * COMMAND.bytes);
    this.ring(0, ++this.submitted);
  }

  /** Waits for the next completion. */
  reap(): { status: number; result: number } {
    const start = (this.completed % QueuePair.ENTRIES) * COMPLETION.bytes;
    const phase = Math.floor(this.completed / QueuePair.ENTRIES) % 2 === 0;
    const entry = (): Uint32Array => wordsOf(this.completions.bytes.subarray(start, start + COMPLETION.bytes));
    this.device.wait(`a completion of ${this.device.id}`, () => COMPLETION.P.isSet(entry()) === phase);
    const completion = { status: COMPLETION.Status.get(entry()), result: COMPLETION.Result.get(entry()) };
    this.ring(4, ++this.completed);
    return completion;
  }

  run(command: Uint32Array): { status: number; result: number } {
    this.submit(command);
    return this.reap();
  }

  private ring(offset: number, count: number): void {
    this.device.bus.write(
      this.device.registers().base + DOORBELLS + 8 * this.id + offset,
      4,
      count % QueuePair.ENTRIES,
    );
  }
}

/** Resets and enables a controller, and returns its admin queues. */
export function enableController(device: EndpointDevice): QueuePair {
  const registers = device.registers();
  device.enable();
  registers.write(REG.CC, 0);
  device.wait(`${device.id} to stop`, () => REG.CSTS.RDY.of(registers.read(REG.CSTS)) === 0);
  const admin = new QueuePair(device, 0);
  registers.write(REG.AQA, REG.AQA.pack({ ASQS: QueuePair.ENTRIES - 1, ACQS: QueuePair.ENTRIES - 1 }));
  registers.write(REG.ASQ, admin.submissions.iova);
  registers.write(REG.ACQ, admin.completions.iova);
  registers.write(REG.CC, REG.CC.pack({ EN: true, IOSQES: ENTRY_SIZES.submission, IOCQES: ENTRY_SIZES.completion }));
  device.wait(`${device.id} to become ready`, () => registers.read(REG.CSTS) !== 0);
  if (REG.CSTS.CFS.of(registers.read(REG.CSTS))) throw new HostError('EIO', `${device.id} reports a fatal status`);
  return admin;
}

export const nvmeDriver: EndpointDriver = {
  /** The primary controller stays enabled, since its secondary controllers would go offline with it. */
  bringOnline(device, virtualFunctions) {
    const admin = enableController(device);
    const run = (command: Uint32Array): void => {
      const { status } = admin.run(command);
      if (status !== STATUS.success)
        throw new HostError('EIO', `${device.id} refused a command with status ${hex(status)}`);
    };
    const buffer = device.allocateDma(PAGE_SIZE);
    run(IDENTIFY.encode({ OPC: ADMIN_OPCODE.identify, CNS: 'primaryCapabilities', PRP1: buffer.iova }));
    const capabilities = Buffer.from(buffer.bytes);
    buffer.free();

    for (let id = 1; id <= virtualFunctions.length; id++) {
      const manage = { OPC: ADMIN_OPCODE.virtualization, CNTLID: id };
      for (const resource of ['queue', 'interrupt'] as const) {
        const count = capabilities.readUInt16LE(MOST_PER_SECONDARY[resource]);
        run(VIRTUALIZATION.encode({ ...manage, ACT: 'assign', RT: resource, NR: count }));
      }
      run(VIRTUALIZATION.encode({ ...manage, ACT: 'online' }));
    }
  },
};
