import type { RegisterFile } from '../../devices/core/register-file.js';
import type { Supply } from '../../devices/soc/supply.js';
import type { IommuContext } from '../common/iommu.js';
import type { Auditor } from '../sanitizer/auditor.js';
import type { DspSystem } from './blocks/dsp-system.js';

/** What the parts of one MMU share. */
export interface Parts {
  readonly context: IommuContext;
  readonly registers: RegisterFile;
  readonly supply: Supply;
  readonly auditor: Auditor;
  readonly dsp: DspSystem | undefined;
  /** Which of that DSP's MMUs it is. */
  readonly instance: number;
}

/** Where findings point. */
export const SECTIONS = {
  registers: 'docs/omap.md, "Registers"',
  tlb: 'docs/omap.md, "The TLB"',
  faults: 'docs/omap.md, "Faults"',
  gates: 'docs/omap.md, "Gates"',
} as const;
