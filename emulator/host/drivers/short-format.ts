/** Short-descriptor tables, for the drivers of the M4U and the OMAP MMU. They hold no permissions. */
import { GiB } from '../../../devices/core/bits.js';
import {
  DESCRIPTOR_BYTES,
  LEVEL2_BITS,
  LEVEL_SHIFT,
  SHAPES,
  TABLE,
  type Shape,
  type ShortFormat,
} from '../../../iommu/short-descriptor/format.js';
import type { LeafShape, TableFormat } from './table-format.js';

const LEAVES = Object.values(SHAPES).map((shape) => ({ size: shape.size, depth: shape.level - 1, shape }));

/** @param output The IOMMU's address for one of the CPU's. */
export function shortTableFormat(format: ShortFormat, output = (physical: number): number => physical): TableFormat {
  return {
    entryBytes: DESCRIPTOR_BYTES,
    levels: [
      { shift: LEVEL_SHIFT[1], bits: format.level1Bits },
      { shift: LEVEL_SHIFT[2], bits: LEVEL2_BITS },
    ],
    leaves: LEAVES,
    outputBits: format.outputBits,
    placement: { below: 4 * GiB },
    table: (address) => TABLE.encode({ Type: 'table', Base: address }),
    leaf: (physical, { shape }: LeafShape & { shape: Shape }) => [format.leaf(shape, output(physical))],
  };
}
