/** From a dry run's verdict to the field that decided it, and to a sentence that says so. */
import { addressOf, alignDown, formatSize, hex, PAGE_COUNT, PAGE_SIZE, split64 } from '../../../devices/core/bits.js';
import { bits, layout } from '../../../devices/core/layout.js';
import type { Outcome, Probe } from '../../common/explanation.js';
import { decodedStep } from '../../common/steps.js';
import { destinationIn, IRTE, POSTED_IRTE, REMAPPABLE_REQUEST } from '../layouts/interrupts.js';
import { ECAP, GSTS, IRTA, RTADDR } from '../layouts/registers.js';
import { CONTEXT_ENTRY, FIRST_STAGE_ENTRY, PASID_ENTRY } from '../layouts/tables.js';
import type { Parts } from '../parts.js';
import { isInterrupt, type DryRun, type Verdict } from '../translation/dry-run.js';
import { outputPage, type Fault, type Leaf } from '../translation/types.js';
import { leafOutput, pagesUnder, rightsText, type Entry } from './entries.js';

/** The one field of ACPI's table that a translation depends on. It holds the width less one. */
const DMAR = layout({ HAW: bits(7, 0) });
const RIGHTS = ['R', 'W', 'RW', 'US'];
const SECTIONS = { firstStage: '§3.6', secondStage: '§3.7', nested: '§3.8', passThrough: '§3.9' };

export interface Decision {
  readonly outcome: Outcome;
  readonly entry: Entry;
  readonly field: string;
}

/** What a request depends on besides the tables. The pointers are as the unit last took them. */
export type Settings = Readonly<Record<'GSTS' | 'ECAP' | 'RTADDR' | 'IRTA' | 'DMAR' | 'request', Entry>>;

export function settingsOf(
  { registers, root, interruptTable, features }: Parts,
  { page, offset, data = 0 }: Probe,
): Settings {
  const { address, entries, x2apic } = interruptTable;
  const wordsOf64 = (value: bigint): Uint32Array => Uint32Array.from(split64(value));
  return {
    GSTS: { name: 'GSTS', layout: GSTS, words: registers.wordsOf(GSTS) },
    ECAP: { name: 'ECAP', layout: ECAP, words: registers.wordsOf(ECAP) },
    RTADDR: { name: 'RTADDR', layout: RTADDR, words: wordsOf64(RTADDR.pack64({ RTA: root.address, TTM: root.mode })) },
    IRTA: {
      name: 'IRTA',
      layout: IRTA,
      words: wordsOf64(IRTA.pack64({ IRTA: address, EIME: x2apic, S: Math.log2(entries) - 1 })),
    },
    DMAR: { name: 'DMAR table', layout: DMAR, words: DMAR.encode({ HAW: features.physicalBits - 1 }) },
    request: {
      name: 'interrupt request',
      layout: REMAPPABLE_REQUEST,
      words: Uint32Array.of(page * PAGE_SIZE + offset, data),
    },
  };
}

export function decide(run: DryRun, probe: Probe, verdict: Verdict, settings: Settings): Decision {
  const read = run.provenance(probe);
  const decision = (entry: Entry, field: string, rest: Omit<Outcome, 'reason'>, so: string): Decision => {
    const outcome = { ...rest, section: `VT-d ${rest.section}`, reason: `${valueText(entry, field)}${so}.` };
    return { outcome, entry, field };
  };
  const same = hex(addressOf(probe.page, probe.offset));

  switch (verdict.kind) {
    case 'off':
      return decision(
        settings.GSTS,
        'TES',
        { result: 'bypassed', physical: same, section: '§11.4.4' },
        ', so translation is off',
      );
    case 'compatibility': {
      const so =
        verdict.field === 'IRES' ? 'interrupts are not remapped' : 'an interrupt in compatibility format is allowed';
      const outcome = { result: 'interrupt', physical: same, section: '§5.1.4' } as const;
      return decision(settings.GSTS, verdict.field, outcome, `, so ${so}, and the write reaches the CPUs as it is`);
    }
    case 'remapped': {
      const { message } = verdict;
      const posted = IRTE.IM.isSet(read[0].words);
      const outcome = {
        result: 'interrupt',
        ...(message && { physical: hex(message[0]) }),
        section: posted ? '§5.2' : '§5.1.4',
      } as const;
      const fate = posted ? 'is posted' : `goes to APIC ID ${hex(destinationIn(message ?? []))}`;
      return decision(
        read[0],
        'V',
        outcome,
        `, so with data ${hex(probe.data ?? 0)} the write is an interrupt with that vector, which ${fate}`,
      );
    }
    case 'leaf': {
      const physical = hex(addressOf(outputPage(verdict, probe.page), probe.offset));
      const section = SECTIONS[run.translator.regime?.type ?? 'passThrough'];
      const [entry, field] = sourceOfOutput(run, verdict, probe);
      if (verdict.pages === PAGE_COUNT) {
        return decision(entry, field, { result: 'bypassed', physical, section }, ', so the address is not translated');
      }
      const rights = rightsText(verdict.read, verdict.write && verdict.writable);
      const so = `, which maps ${formatSize(pagesUnder(entry) * PAGE_SIZE)}, and the walk as a whole is ${rights}`;
      return decision(entry, field, { result: 'translated', physical, section }, so);
    }
    case 'fault': {
      const { code, reason, summary, qualified } = verdict.condition;
      const [entry, field] = culprit(run, probe, verdict, settings);
      const disabled = isInterrupt(probe) ? verdict.fpd : run.translator.faultsDisabled;
      const record = qualified && disabled ? ', not recorded since FPD is set' : '';
      const outcome = { result: 'faulted', fault: code, section: isInterrupt(probe) ? '§5.1.4.1' : '§7.1.3' } as const;
      return decision(entry, field, outcome, `: ${summary} (fault reason ${hex(reason, 2)}${record})`);
    }
  }
}

function valueText(entry: Entry, field: string): string {
  const { name, words } = entry;
  const place = /^[A-Z]+$/.test(name) && name !== 'IRTE' ? name : `the ${name}`;
  const layout = entry.layout === IRTE && IRTE.IM.isSet(words) ? POSTED_IRTE : entry.layout;
  if (!(field in layout.fields)) return `Reserved ${field} is set in ${place}`;
  return `${field} is ${decodedStep(name, layout, words).fields[field]} in ${place}`;
}

/** The leaf that gives a mapping its physical address, or else the entry that passes addresses through. */
function sourceOfOutput(run: DryRun, leaf: Leaf | undefined, probe: Probe): [Entry, string] {
  const read = run.provenance(probe).filter(({ words }) => !run.flagsWalkOf(words));
  const output = leaf && leaf.pages < PAGE_COUNT ? outputPage(leaf, probe.page) : undefined;
  const source =
    output === undefined
      ? undefined
      : read.findLast((entry) => leafOutput(entry) === alignDown(output, pagesUnder(entry)));
  const last = read[read.length - 1];
  return source
    ? [source, 'ADDR']
    : [last, last.layout === CONTEXT_ENTRY ? 'TT' : last.layout === PASID_ENTRY ? 'PGTT' : 'ADDR'];
}

/** A fault names its field. The entry is the last one on the way that has such a field, with these exceptions. */
function culprit(
  run: DryRun,
  probe: Probe,
  { condition: { code }, field }: Fault,
  settings: Settings,
): [Entry, string] {
  const [register, name] = field.split('.') as [keyof Settings, string?];
  if (name) return [settings[register], name];
  if (code === 'IR.20') return [settings.request, 'Rsvd'];
  if (code === 'IR.29') return [settings.request, field];
  const read = run.provenance(probe);
  const { leaf, context } = run.translator;
  if (code === 'LGN.4' || code === 'SGN.8') {
    return sourceOfOutput(run, leaf?.value.kind === 'leaf' ? leaf.value : undefined, probe);
  }
  if (code === 'SCT.7' && context?.value.kind === 'context' && probe.pasid < context.value.pasidLimit) {
    return [settings.ECAP, 'PSS'];
  }
  const wanted =
    code === 'SFS.9' || code === 'SSS.5' ? 'PWSNP' : field === 'bit 62' && code.includes('SS.') ? 'Rsvd62' : field;
  const entry = read.findLast(({ layout: { fields }, layout: shape, words }) => {
    if (!(wanted in fields)) return false;
    if (RIGHTS.includes(wanted)) return !fields[wanted].isSet(words);
    // Both stages have these, and the second may have been read last.
    return !(code.startsWith('SFS') && ['ADDR', 'A', 'D'].includes(wanted)) || shape === FIRST_STAGE_ENTRY;
  });
  return [entry ?? read[read.length - 1], wanted];
}
