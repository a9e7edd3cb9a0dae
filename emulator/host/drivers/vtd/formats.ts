/** The page tables of the two stages, for the shared builder. */
import { PAGE_SIZE } from '../../../../devices/core/bits.js';
import { CAP } from '../../../../iommu/vtd/layouts/registers.js';
import {
  FIRST_STAGE_ENTRY as FIRST,
  LEVEL_BITS,
  SECOND_STAGE_ENTRY as SECOND,
} from '../../../../iommu/vtd/layouts/tables.js';
import type { TableFormat } from '../table-format.js';
import type { Hardware } from './hardware.js';

/** @param leafLevels How many of the lowest levels can map a page. */
function shape(hardware: Hardware, levels: number, leafLevels: number): Omit<TableFormat, 'table' | 'leaf'> {
  return {
    entryBytes: 8,
    levels: Array.from({ length: levels }, (_, depth) => ({
      shift: (levels - 1 - depth) * LEVEL_BITS,
      bits: LEVEL_BITS,
    })),
    leaves: Array.from({ length: leafLevels }, (_, up) => ({
      size: PAGE_SIZE * 2 ** (up * LEVEL_BITS),
      depth: levels - 1 - up,
    })),
    outputBits: hardware.firmware.physicalBits,
  };
}

/** It maps the lower half of the canonical addresses, and has no way to forbid reading. */
export function firstStageFormat(hardware: Hardware, levels: number): TableFormat {
  // Where walks do not snoop, a flag that hardware would have to set is a fault.
  const preset = { P: true, A: true };
  return {
    ...shape(hardware, levels, hardware.has(CAP.FS1GP) ? 3 : 2),
    aperture: { first: 0, last: 2 ** (levels * LEVEL_BITS - 1) - 1 },
    table: (address) => FIRST.encode({ ...preset, RW: true, US: true, ADDR: address }),
    leaf: (physical, { size }, { write, privileged }) =>
      FIRST.encode({ ...preset, RW: write, D: write, US: !privileged, PS: size > PAGE_SIZE, ADDR: physical }),
  };
}

export function secondStageFormat(hardware: Hardware, levels: number): TableFormat {
  const largePages = hardware.get(CAP.SSLPS);
  return {
    ...shape(hardware, levels, largePages & 1 ? 2 + ((largePages >> 1) & 1) : 1),
    table: (address) => SECOND.encode({ R: true, W: true, ADDR: address }),
    leaf: (physical, { size }, { read, write }) =>
      SECOND.encode({ R: read, W: write, PS: size > PAGE_SIZE, ADDR: physical }),
    dirty: { isSet: (entry) => SECOND.D.isSet(entry), clear: (entry) => SECOND.D.set(entry, 0) },
  };
}
