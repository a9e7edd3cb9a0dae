import type { RegisterFile } from '../../devices/core/register-file.js';
import type { Supply } from '../../devices/soc/supply.js';
import type { IommuContext } from '../common/iommu.js';
import type { Auditor } from '../sanitizer/auditor.js';
import type { Soc } from './socs.js';

/** What the parts of one M4U share. */
export interface Unit {
  readonly context: IommuContext;
  readonly soc: Soc;
  readonly registers: RegisterFile;
  readonly supply: Supply;
  readonly auditor: Auditor;
  /** The CPU's number for a page that the M4U puts out, if the M4U can reach that. */
  cpuPage(page: number): number | undefined;
}

/** MediaTek publishes no specification, so findings point to our own page. */
export const SECTIONS = {
  tables: 'docs/m4u.md, "Tables"',
  flushes: 'docs/m4u.md, "TLBs and flushes"',
  faults: 'docs/m4u.md, "Faults"',
  gates: 'docs/m4u.md, "Clocks and power"',
} as const;
