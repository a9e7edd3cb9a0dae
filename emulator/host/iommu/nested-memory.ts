import { hex } from '../../../devices/core/bits.js';
import { HostError } from '../errno.js';
import type { TableMemory } from '../page-allocator.js';
import type { Domain } from './domain.js';
import type { Mapping } from './mapping.js';

/** Keeps a nested domain's tables in its parent's address space, as a guest's are. */
export function memoryWithin(parent: Domain): TableMemory {
  const { cpu } = parent.unit.services;
  const blocks = new Map<number, Mapping>();
  const physical = (address: number): number => {
    const found = parent.translate(address);
    if (found === undefined)
      throw new HostError('EFAULT', `the parent domain no longer maps the table at ${hex(address)}`);
    return found;
  };
  return {
    bus: {
      readBytes: (address, length) => cpu.readBytes(physical(address), length),
      writeBytes: (address, data) => cpu.writeBytes(physical(address), data),
    },
    pages: {
      allocate: (bytes) => {
        const block = parent.mapForDriver(bytes);
        blocks.set(Number(block.iova), block);
        return Number(block.iova);
      },
      free: (address) => {
        blocks.get(address)?.free();
        blocks.delete(address);
      },
    },
  };
}
