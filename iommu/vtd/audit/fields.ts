/** The rules that one register or one entry can break by itself. */
import { hex } from '../../../devices/core/bits.js';
import type { Descriptor, Provenance } from '../../common/descriptor.js';
import type { Blame } from '../../sanitizer/places.js';
import type { Rule } from '../../sanitizer/rules.js';
import { describeChange, formatWords } from '../../sanitizer/wording.js';
import { FIXED_REGISTERS } from '../layouts/registers.js';
import { CONTEXT_ENTRY, PASID_ENTRY } from '../layouts/tables.js';
import type { Parts } from '../parts.js';
import { supportedWidths } from '../properties.js';
import type { Fault, Regime } from '../translation/types.js';
import { changedFields, isPresent } from './changes.js';

/** Linux writes a bit of FSTS that later revisions have given up, so the status registers are left out. */
const CHECKED_REGISTERS = [
  'GCMD',
  'RTADDR',
  'CCMD',
  'IQT',
  'IQA',
  'IRTA',
  'PQH',
  'PQT',
  'PQA',
  'IVA',
  'IOTLB',
] as const;

/** The conditions that no device can bring about, only a driver. */
const DRIVER_ERRORS: readonly (readonly [RegExp, Rule])[] = [
  [/^(LRT\.3|LCT\.3|LSS\.2|S(RT|CT|PD|PT|FS|SS)\.3|RTA\.1|IR\.2[48])$/, 'reserved-value'],
  [/^(SFS\.9|SSS\.5)$/, 'attribute-mismatch'],
  [/^(LCT|SCT|SPT)\.4$/, 'reserved-value'],
];
const SIZE_FIELDS = ['AW', 'FSPM', 'DID', 'RID_PASID'];

export function checkRegisterWrites({ registers, violate }: Parts): void {
  for (const name of CHECKED_REGISTERS) {
    const register = FIXED_REGISTERS[name];
    registers.acceptWhen(register, ({ data }) => {
      const reserved = register.reservedBits(data);
      if (reserved.length > 0)
        violate('reserved-value', '§11.4', `a write to ${name} sets reserved bit ${reserved[0]}`);
      return true;
    });
  }
}

export function checkFault(
  { violate, root, auditor }: Parts,
  { condition, field }: Fault,
  provenance: Provenance,
): void {
  const rule = DRIVER_ERRORS.find(([codes]) => codes.test(condition.code))?.[1];
  // LCT.4 also stands for a table that cannot be read.
  if (!rule || (condition.code === 'LCT.4' && field === 'SSPTPTR')) return;
  const last = provenance.at(-1);
  const where = last
    ? `The ${last.name} at ${hex(last.address)} reads ${formatWords(last.words)}`
    : condition.code === 'RTA.1' && `It is ${root.mode}`;
  const what = `${condition.summary}, because of ${field} (fault reason ${hex(condition.reason, 2)})`;
  violate(
    SIZE_FIELDS.includes(field) ? 'size-mismatch' : rule,
    '§7.1.3 and chapter 9',
    where ? `${what}. ${where}` : what,
    last ? auditor.culprits.store(last) : auditor.culprits.write(FIXED_REGISTERS.RTADDR),
  );
}

/** What the unit lets pass in a sound entry, although the specification forbids it. */
export function checkRegime(
  { features, violate, auditor }: Parts,
  regime: Regime,
  { name, address, layout, words }: Descriptor,
): void {
  const entry = `the ${name} at ${hex(address)}`;
  const store = (): Blame => auditor.culprits.store({ name, address });
  if (regime.did === 0 && features.cachingMode) {
    violate('reserved-value', '§6.2.2.1', `${entry} has domain ID 0, which caching mode reserves`, store());
  }
  if (layout === CONTEXT_ENTRY && !regime.second && supportedWidths(features) >> CONTEXT_ENTRY.AW.get(words) !== 1) {
    violate(
      'size-mismatch',
      '§9.3',
      `${entry} passes addresses through, and its AW is not the widest in CAP.SAGAW`,
      store(),
    );
  }
}

/** Hardware reads an entry 128 bits at a time, so one that stays present may change in one such chunk only. */
export function checkUpdate({ auditor }: Parts, descriptor: Descriptor): void {
  const now = descriptor.layout === PASID_ENTRY ? auditor.changeOf(descriptor) : undefined;
  if (!now || !isPresent(now) || !isPresent(descriptor.words)) return;
  const { firstStage, nested } = PASID_ENTRY.PGTT.values;
  // The second chunk is all about the first stage, but for SRE. Where one side has none, a safe order exists.
  if (![descriptor.words, now].every((words) => [firstStage, nested].includes(PASID_ENTRY.PGTT.get(words)))) return;
  const changed = changedFields(descriptor, now);
  if (new Set(changed.map(([, { low }]) => low >> 7)).size < 2) return;
  const { lines, facts } = describeChange(descriptor, now);
  auditor.violation(
    'unsafe-update',
    'VT-d §6.2.3.1',
    'a torn PASID entry',
    () => ({
      message: [
        `A PASID entry stayed present while ${changed.map(([name]) => name).join(', ')} changed, in two 128-bit chunks.`,
        'Hardware may read it at any moment, and so use a mixture of old and new.',
        ...lines,
      ].join('\n'),
      needed: 'P cleared, and the PASID cache and the IOTLB invalidated, before the new entry is written',
      facts: { descriptor: facts },
    }),
    auditor.culprits.change(descriptor, now),
  );
}
