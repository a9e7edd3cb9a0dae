/** The driver of `edu`. Its DMA goes between memory and a buffer of its own, and it never learns of a fault. */
import { hex } from '../../../devices/core/bits.js';
import { EDU, EDU_BUFFER, EDU_COMMAND } from '../../../devices/endpoints/edu/registers.js';
import type { RegisterWindow } from '../bus.js';
import { HostError } from '../errno.js';
import type { DmaOptions, DmaTester, EndpointDevice } from './endpoint.js';

/** The bit of the interrupt status that `raiseInterrupt` uses. */
const TEST_INTERRUPT = 0x8000;

/** Between memory and the device's own buffer. */
export function startTransfer({ bus, base }: RegisterWindow, toMemory: boolean, address: bigint, count: number): void {
  const buffer = BigInt(EDU_BUFFER.address);
  bus.write64(base + EDU.dmaSource, toMemory ? buffer : address);
  bus.write64(base + EDU.dmaDestination, toMemory ? address : buffer);
  bus.write64(base + EDU.dmaCount, BigInt(count));
  bus.write(base + EDU.dmaCommand, 4, EDU_COMMAND.run | (toMemory ? EDU_COMMAND.toMemory : 0));
}

export function eduTester(device: EndpointDevice, hasFaulted: () => boolean): DmaTester {
  const { bus, base } = device.registers();
  const mask = BigInt((device.firmware.properties as { dma_mask: string | number }).dma_mask);

  const check = (address: bigint, length: number, options: DmaOptions): void => {
    if (Object.values(options).some((value) => value !== undefined && value !== false)) {
      throw new HostError('EOPNOTSUPP', `${device.id} is an edu, which sends no PASID or attributes; use a dma-engine`);
    }
    if (address + BigInt(length) - 1n > mask) {
      throw new HostError(
        'ERANGE',
        `${device.id} cuts addresses to ${hex(mask)}; set its dma_mask, or use a dma-engine`,
      );
    }
  };

  const transfer = async (toMemory: boolean, address: bigint, count: number): Promise<boolean> => {
    startTransfer(device.registers(), toMemory, address, count);
    const command = (): number => bus.read(base + EDU.dmaCommand, 4);
    await device.until(`the DMA of ${device.id}`, () => !(command() & EDU_COMMAND.run) || command() === 0xffffffff);
    return !hasFaulted() && command() !== 0xffffffff;
  };

  const inPieces = async (
    length: number,
    move: (offset: bigint, count: number) => Promise<boolean>,
  ): Promise<boolean> => {
    for (let offset = 0; offset < length; offset += EDU_BUFFER.size) {
      if (!(await move(BigInt(offset), Math.min(length - offset, EDU_BUFFER.size)))) return false;
    }
    return true;
  };

  /** The buffer can be filled only by DMA. A blocked device can fetch nothing, and could write nothing either. */
  const load = async (byte: number): Promise<boolean> => {
    if (device.isBlocked) return true;
    const source = device.allocateDma(EDU_BUFFER.size, undefined, Number(mask) + 1);
    try {
      source.bytes.fill(byte);
      return await transfer(false, source.iova, EDU_BUFFER.size);
    } finally {
      source.free();
    }
  };

  return {
    async fill(iova, byte, length, options) {
      check(iova, length, options);
      return (await load(byte)) && inPieces(length, (offset, count) => transfer(true, iova + offset, count));
    },
    copy(source, destination, length, options) {
      for (const address of [source, destination]) check(address, length, options);
      return inPieces(
        length,
        async (offset, count) =>
          (await transfer(false, source + offset, count)) && transfer(true, destination + offset, count),
      );
    },
    raiseInterrupt: () => bus.write(base + EDU.interruptRaise, 4, TEST_INTERRUPT),
    acknowledge: () => bus.write(base + EDU.interruptAcknowledge, 4, TEST_INTERRUPT),
  };
}
