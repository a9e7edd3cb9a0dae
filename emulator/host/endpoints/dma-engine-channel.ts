/** The driver of one channel of dma-engine: a descriptor from its registers, or many from a ring. */
import { PAGE_SIZE } from '../../../devices/core/bits.js';
import { MICROSECOND, SECOND } from '../../../devices/core/clock.js';
import { bytesOf } from '../../../devices/core/layout.js';
import { CHANNEL, channelOffset, DESCRIPTOR_SIZE } from '../../../devices/endpoints/dma-engine/layouts.js';
import { RegisterWindow } from '../bus.js';
import { HostError } from '../errno.js';
import { decodeResult, encodeDescriptor, type EngineDescriptor, type EngineResult } from './dma-engine-descriptor.js';
import type { EndpointDevice } from './endpoint.js';

const { STATUS, COMMAND, STATE, RING_BASE, RING_ATTRIBUTES, RING_CONTROL, RING_TAIL } = CHANNEL;

const MAX_RING_LOG2SIZE = 2 ** RING_CONTROL.LOG2SIZE.width - 1;

/** A second, and for each piece its delay and far more than it needs. */
function timeFor(descriptors: readonly EngineDescriptor[]): number {
  return descriptors.reduce(
    (time, { length = 0, delay = 0 }) => time + 2 * (length / PAGE_SIZE + 2) * (delay + 50) * MICROSECOND,
    SECOND,
  );
}

export class EngineChannel {
  private readonly registers: RegisterWindow;
  private readonly name: string;
  private timeout = SECOND;

  constructor(
    private readonly device: EndpointDevice,
    index: number,
  ) {
    this.registers = new RegisterWindow(device.bus, device.registers().base + channelOffset(index));
    this.name = `channel ${index} of ${device.id}`;
  }

  /** `dma`: for an access that is held. `pages`: for a page response. */
  get state(): 'idle' | 'running' | 'dma' | 'pages' | 'gone' {
    const state = this.registers.read(STATE);
    if (state === 0xffffffff) return 'gone';
    if (!STATE.BUSY.of(state)) return 'idle';
    const waiting = STATE.WAITING.nameOf(STATE.WAITING.of(state)) ?? 'nothing';
    return waiting === 'nothing' ? 'running' : waiting;
  }

  async run(descriptor: EngineDescriptor): Promise<EngineResult> {
    this.start(descriptor);
    return this.finish();
  }

  /** Returns before the first access. */
  start(descriptor: EngineDescriptor): void {
    const { bus, base } = this.registers;
    const words = encodeDescriptor(descriptor);
    this.checkIdle();
    for (let offset = 0; offset < STATUS.offset; offset += 4) bus.write(base + offset, 4, words[offset / 4]);
    this.timeout = timeFor([descriptor]);
    this.registers.write(COMMAND, COMMAND.pack({ START: 1 }));
  }

  /** Waits for what `start` began. The status is `none` if a reset ended it. */
  async finish(): Promise<EngineResult> {
    await this.untilIdle(this.timeout);
    const { bus, base } = this.registers;
    const words = new Uint32Array(DESCRIPTOR_SIZE / 4);
    for (let offset = STATUS.offset; offset < DESCRIPTOR_SIZE; offset += 4)
      words[offset / 4] = bus.read(base + offset, 4);
    return decodeResult(bytesOf(words));
  }

  abort(): void {
    this.registers.write(COMMAND, COMMAND.pack({ ABORT: 1 }));
  }

  /** Runs descriptors from a ring that it maps for the purpose, in the device's domain or in that of a PASID. */
  async runRing(descriptors: readonly EngineDescriptor[], { pasid }: { pasid?: number } = {}): Promise<EngineResult[]> {
    const log2size = Math.ceil(Math.log2(descriptors.length + 1));
    if (log2size > MAX_RING_LOG2SIZE) {
      throw new HostError('EINVAL', `a ring holds at most ${2 ** MAX_RING_LOG2SIZE - 1} descriptors`);
    }
    const encoded = descriptors.map(encodeDescriptor);
    this.checkIdle();
    const { registers } = this;
    const ring = this.device.allocateDma(DESCRIPTOR_SIZE << log2size, pasid);
    try {
      encoded.forEach((words, index) => ring.bytes.set(bytesOf(words), index * DESCRIPTOR_SIZE));
      registers.write(RING_BASE, ring.iova);
      registers.write(RING_ATTRIBUTES, RING_ATTRIBUTES.pack({ PASID: pasid, HAS_PASID: pasid !== undefined }));
      registers.write(RING_CONTROL, RING_CONTROL.pack({ LOG2SIZE: log2size, ENABLE: 1 }));
      registers.write(RING_TAIL, descriptors.length);
      await this.untilIdle(timeFor(descriptors));
      if (STATE.RING_ERROR.of(registers.read(STATE)))
        throw new HostError('EFAULT', `${this.name} cannot reach its ring`);
      return encoded.map((_, index) =>
        decodeResult(ring.bytes.subarray(index * DESCRIPTOR_SIZE).subarray(0, DESCRIPTOR_SIZE)),
      );
    } finally {
      this.abort();
      ring.free();
    }
  }

  private checkIdle(): void {
    if (this.isBusy()) throw new HostError('EBUSY', `${this.name} is busy`);
  }

  private isBusy(): boolean {
    const { state } = this;
    if (state === 'gone') throw new HostError('ENODEV', `${this.device.id} does not answer`);
    return state !== 'idle';
  }

  private async untilIdle(timeout: number): Promise<void> {
    try {
      await this.device.until(this.name, () => !this.isBusy(), timeout);
    } catch (error) {
      this.abort();
      throw error;
    }
  }
}
