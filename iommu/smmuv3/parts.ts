/** What the parts of the programming interface share. */
import type { RegisterFile } from '../../devices/core/register-file.js';
import type { IommuContext } from '../common/iommu.js';
import type { Auditor } from '../sanitizer/auditor.js';
import type { Rule } from '../sanitizer/rules.js';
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
  /** Software has broken a rule of the specification: a guest error in the trace, and a finding of the sanitizer. */
  violate(rule: Rule, section: string, message: string): void;
}

export function violateThrough(auditor: Auditor): Parts['violate'] {
  return (rule, section, message) => {
    const cause = message.replace(/\b(0x[\da-f]+|\d+)\b ?/g, '');
    const sentence = `${message[0].toUpperCase()}${message.slice(1)}.`;
    auditor.violation(rule, `SMMUv3 ${section}`, cause, () => ({ message: sentence }));
  };
}
