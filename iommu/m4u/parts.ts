import type { RegisterFile } from '../../devices/core/register-file.js';
import type { Supply } from '../../devices/soc/supply.js';
import type { IommuContext } from '../common/iommu.js';
import type { Auditor } from '../sanitizer/auditor.js';
import type { LiveShortTables } from '../short-descriptor/live.js';
import type { Infracfg } from './blocks/infracfg.js';
import type { Soc } from './layouts/socs.js';

/** What the parts of one M4U share. */
export interface Parts {
  readonly context: IommuContext;
  readonly soc: Soc;
  readonly registers: RegisterFile;
  readonly supply: Supply;
  readonly auditor: Auditor;
  readonly live: LiveShortTables;
  readonly infracfg: Infracfg | undefined;
}

/** The CPU's number for a page that the M4U puts out, if the M4U can reach that. */
export function cpuPage({ infracfg }: Parts, page: number): number | undefined {
  return infracfg ? infracfg.cpuPage(page) : page;
}

/** MediaTek publishes no specification, so findings point to our own page. */
export const SECTIONS = {
  route: 'docs/m4u.md, "The way of an access"',
  tables: 'docs/m4u.md, "Tables"',
  flushes: 'docs/m4u.md, "TLBs and flushes"',
  faults: 'docs/m4u.md, "Faults"',
  gates: 'docs/m4u.md, "Clocks and power"',
} as const;
