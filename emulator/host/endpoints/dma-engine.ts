/** The driver of dma-engine, and through it the test device of scenarios. */
import type { Wide } from '../../../devices/core/bits.js';
import { MICROSECOND, SECOND } from '../../../devices/core/clock.js';
import { CHANNELS, FUNCTION } from '../../../devices/endpoints/dma-engine/layouts.js';
import type { RegisterWindow } from '../bus.js';
import { HostError } from '../errno.js';
import { EngineChannel } from './dma-engine-channel.js';
import { checkFits, type EngineDescriptor, type EngineResult } from './dma-engine-descriptor.js';
import type { DmaTester, EndpointDevice } from './endpoint.js';

const { NUMBER, CONTROL, INTERRUPTS, ATC_STATE, MISBEHAVE, STRAY, STRAY_ADDRESS, STRAY_DATA } = FUNCTION;

/** One function: a PF, a VF or a platform device. It keeps no state, so several may drive one function. */
export class DmaEngine {
  readonly channels: readonly EngineChannel[];
  private readonly registers: RegisterWindow;

  constructor(private readonly device: EndpointDevice) {
    if (device.type !== 'dma-engine') throw new HostError('ENODEV', `${device.id} is not a dma-engine`);
    device.enable();
    this.registers = device.registers();
    this.channels = Array.from({ length: CHANNELS }, (_, index) => new EngineChannel(device, index));
  }

  /** 0 for a physical function, and from 1 for virtual ones. */
  get number(): number {
    return this.registers.read(NUMBER);
  }

  get atc(): { entries: number; active: boolean } {
    const state = this.registers.read(ATC_STATE);
    return { entries: ATC_STATE.ENTRIES.of(state), active: ATC_STATE.ACTIVE.of(state) === 1 };
  }

  /** On channel 0. */
  run(descriptor: EngineDescriptor): Promise<EngineResult> {
    return this.channels[0].run(descriptor);
  }

  /** Clears the channels that have interrupted, and returns them as a mask. */
  acknowledge(): number {
    const channels = this.registers.read(INTERRUPTS);
    this.registers.write(INTERRUPTS, channels);
    return channels;
  }

  reset({ flushAtc = false } = {}): void {
    this.registers.write(CONTROL, CONTROL.pack({ RESET: 1, FLUSH_ATC: flushAtc }));
  }

  ignoreInvalidations(ignore: boolean): void {
    this.registers.write(MISBEHAVE, MISBEHAVE.pack({ IGNORE_INVALIDATIONS: ignore }));
  }

  /** Writes four bytes after `delay` microseconds, and resolves to whether they got through. */
  async stray(address: Wide, data: number, { translated = false, delay = 0 } = {}): Promise<boolean> {
    checkFits('address', address, 64);
    checkFits('data', data, 32);
    checkFits('delay', delay, STRAY.DELAY.width);
    const { registers } = this;
    const state = (): string | undefined => STRAY.STATE.nameOf(STRAY.STATE.of(registers.read(STRAY)));
    registers.write(STRAY_ADDRESS, address);
    registers.write(STRAY_DATA, data);
    registers.write(STRAY, STRAY.pack({ GO: 1, TRANSLATED: translated, DELAY: delay }));
    await this.device.until('a stray write', () => state() !== 'waiting', SECOND + delay * MICROSECOND);
    return state() === 'done';
  }
}

export function dmaEngineTester(device: EndpointDevice): DmaTester {
  const engine = new DmaEngine(device);
  // One page for each group, so that a fault handler is asked only for pages that the device has reached.
  const run = async (descriptor: EngineDescriptor): Promise<EngineResult> => {
    const result = await engine.run({ group: 1, ...descriptor });
    if (result.status !== 'notEnabled') return result;
    throw new HostError('EINVAL', `${device.id} may not send this PASID, or these attributes without one`);
  };
  return {
    async fill(destination, byte, length, options) {
      const pattern = (byte & 0xff) * 0x01010101;
      return (await run({ ...options, opcode: 'fill', destination, length, pattern })).status === 'done';
    },
    async copy(source, destination, length, options) {
      return (await run({ ...options, opcode: 'copy', source, destination, length })).status === 'done';
    },
    async checksum(source, length, options) {
      const { status, output } = await run({ ...options, opcode: 'checksum', source, length });
      return status === 'done' && Number(output);
    },
    raiseInterrupt() {
      const [channel] = engine.channels;
      channel.start({ opcode: 'nop', interrupt: true });
      device.wait(`an interrupt of ${device.id}`, () => channel.state === 'idle');
    },
    acknowledge: () => void engine.acknowledge(),
  };
}
