/** What the parts of one unit share. */
import type { RegisterFile } from '../../devices/core/register-file.js';
import type { IommuContext } from '../common/iommu.js';
import type { Auditor, Violate } from '../sanitizer/auditor.js';
import type { Audit } from './audit/audit.js';
import type { Counts } from './counters.js';
import type { Environment } from './translation/environment.js';

export interface Parts extends Environment {
  readonly context: IommuContext;
  readonly registers: RegisterFile;
  readonly counts: Counts;
  readonly auditor: Auditor;
  /** Absent while the sanitizer is off. */
  audit?: Audit;
  readonly violate: Violate;
}
