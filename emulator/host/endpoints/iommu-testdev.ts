/** The driver of `iommu-testdev`, which writes one pattern and checks for itself where it arrived. */
import { split64, type Wide } from '../../../devices/core/bits.js';
import { TESTDEV, TESTDEV_RESULT } from '../../../devices/endpoints/iommu-testdev/registers.js';
import type { RegisterWindow } from '../bus.js';
import type { DmaTester, EndpointDevice } from './endpoint.js';

/** Starts the write. The result register then says how it went. */
export function triggerPattern({ bus, base }: RegisterWindow, iova: bigint, length: number, physical: Wide): void {
  const [iovaLow, iovaHigh] = split64(iova);
  const [physicalLow, physicalHigh] = split64(physical);
  const values = { iovaLow, iovaHigh, physicalLow, physicalHigh, length, doorbell: 1 };
  for (const [name, value] of Object.entries(values)) bus.write(base + TESTDEV[name as keyof typeof values], 4, value);
  bus.read(base + TESTDEV.trigger, 4);
}

export function iommuTestdevTester(device: EndpointDevice): DmaTester {
  const { bus, base } = device.registers();
  const result = (): number => bus.read(base + TESTDEV.result, 4);
  return {
    async writePattern(iova, length, physical) {
      triggerPattern(device.registers(), iova, length, physical);
      await device.until(`the DMA of ${device.id}`, () => result() !== TESTDEV_RESULT.busy);
      return result() === TESTDEV_RESULT.success;
    },
  };
}
