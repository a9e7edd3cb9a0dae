/** Places in a guest's code, as reports show them. */
import type { JsonObject } from './component.js';

/** One call in a stack. With debug information it has a file and a line, and without it an offset. */
export interface Frame extends JsonObject {
  /** The function's name, or the address in hexadecimal where nothing names it. */
  function: string;
  /** From the top of the kernel's tree. */
  file?: string;
  line?: number;
  /** Bytes from the start of the function. */
  offset?: number;
  module?: string;
  /** The compiler put this function's code into that of the next frame. */
  inlined?: boolean;
}

/** As in `iommu_map (drivers/iommu/iommu.c:12)` or `iommu_map+0x1c [module]`. */
export function formatFrame({ function: name, file, line, offset, module }: Frame): string {
  const within = offset === undefined ? '' : `+0x${offset.toString(16)}`;
  const source = file === undefined ? '' : ` (${file}${line === undefined ? '' : `:${line}`})`;
  return `${name}${within}${source}${module === undefined || source ? '' : ` [${module}]`}`;
}
