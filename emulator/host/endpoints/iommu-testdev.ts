/** The driver of `iommu-testdev`, which writes one pattern and checks for itself where it arrived. */
import { split64 } from '../../../devices/core/bits.js';
import { TESTDEV, TESTDEV_RESULT } from '../../../devices/endpoints/iommu-testdev/registers.js';
import type { DmaTester, EndpointDevice, EndpointDriver } from './endpoint.js';

function tester(device: EndpointDevice): DmaTester {
  const { bus, base } = device.registers();
  const result = (): number => bus.read(base + TESTDEV.result, 4);
  return {
    async writePattern(iova, length, physical) {
      const [iovaLow, iovaHigh] = split64(iova);
      const [physicalLow, physicalHigh] = split64(physical);
      const values = { iovaLow, iovaHigh, physicalLow, physicalHigh, length, doorbell: 1 };
      for (const [name, value] of Object.entries(values))
        bus.write(base + TESTDEV[name as keyof typeof values], 4, value);
      bus.read(base + TESTDEV.trigger, 4);
      await device.until(`the DMA of ${device.id}`, () => result() !== TESTDEV_RESULT.busy);
      return result() === TESTDEV_RESULT.success;
    },
  };
}

export const iommuTestdevDriver: EndpointDriver = { tester };
