/** What a change to an entry in memory means for whatever was cached from it. */
import type { Field } from '../../../devices/core/layout.js';
import type { Descriptor } from '../../common/descriptor.js';
import type { Change } from '../../sanitizer/policy.js';
import { FIRST_STAGE_ENTRY as FIRST, PASID_ENTRY, SECOND_STAGE_ENTRY as SECOND } from '../layouts/tables.js';

/** Hardware ignores these. */
const INERT = ['IGN', 'AVAIL'];
/** What a translation depends on, in a context or PASID entry. */
const TRANSLATING = ['SSPTPTR', 'FSPTPTR', 'PGTT', 'AW', 'FSPM'];

export function isPresent(words: Uint32Array): boolean {
  return (words[0] & 1) !== 0;
}

export function changedFields({ layout, words }: Descriptor, now: Uint32Array): [name: string, field: Field][] {
  return Object.entries(layout.fields).filter(
    ([name, field]) => !INERT.includes(name) && field.getBig(words) !== field.getBig(now),
  );
}

/** For a root, context, PASID or interrupt entry that was present. */
export function judgeStructure(descriptor: Descriptor, now: Uint32Array): Change {
  if (!isPresent(now)) return 'withdrawn';
  return changedFields(descriptor, now).length > 0 ? 'replaced' : 'harmless';
}

export function judgePaging({ layout, words }: Descriptor, now: Uint32Array): Change {
  const entry = layout === FIRST ? FIRST : SECOND;
  const isValid = (value: Uint32Array): boolean => (layout === FIRST ? isPresent(value) : (value[0] & 3) !== 0);
  if (!isValid(now)) return 'withdrawn';
  if (entry.ADDR.get(now) !== entry.ADDR.get(words) || entry.PS.get(now) !== entry.PS.get(words)) return 'replaced';
  const granting = layout === FIRST ? [FIRST.RW, FIRST.US, FIRST.D] : [SECOND.R, SECOND.W, SECOND.D];
  return granting.some((flag) => flag.isSet(words) && !flag.isSet(now)) ? 'withdrawn' : 'harmless';
}

/** A device's translation stands on the page tables, and on the entry that points to them. */
export function judgeGrant(descriptor: Descriptor, now: Uint32Array): Change {
  const { layout, words } = descriptor;
  if (layout === FIRST || layout === SECOND) return judgePaging(descriptor, now);
  if (!isPresent(now)) return 'withdrawn';
  if (changedFields(descriptor, now).some(([name]) => TRANSLATING.includes(name))) return 'replaced';
  const { SSADE } = PASID_ENTRY;
  return layout === PASID_ENTRY && SSADE.isSet(now) && !SSADE.isSet(words) ? 'withdrawn' : 'harmless';
}
