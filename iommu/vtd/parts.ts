/** What the parts of one unit share. */
import type { DeviceLink } from '../../devices/core/ats.js';
import type { RegisterFile } from '../../devices/core/register-file.js';
import type { IommuContext } from '../common/iommu.js';
import type { Auditor, Violate } from '../sanitizer/auditor.js';
import type { Audit } from './audit/audit.js';
import type { InterruptTable } from './interrupts/entry.js';
import type { RootPointer } from './translation/translator.js';
import type { Environment } from './translation/types.js';

export interface Parts extends Environment {
  readonly context: IommuContext;
  readonly registers: RegisterFile;
  readonly root: RootPointer;
  readonly interruptTable: InterruptTable;
  readonly auditor: Auditor;
  link: DeviceLink | undefined;
  /** Only while the sanitizer is on. */
  audit: Audit | undefined;
  readonly violate: Violate;
  /** It did something odd that a correct driver may do too. */
  remark(message: string): void;
}
