/** M4U faults as Linux's mtk_iommu and mtk_iommu_v1 print them, and as MediaTek's own m4u driver does. */
import { hex, offsetOf, pageOf } from '../../../devices/core/bits.js';
import type { LoggedFault, Step } from '../../common/explanation.js';
import { indexAt } from '../../short-descriptor/explain.js';
import { SECTIONS } from '../parts.js';

const START = /\bfault type=0x[0-9a-f]|\bfault: port=\w+, mva=/i;
/** What is left of a report that a mail program has wrapped. */
const CONTINUATION = /^\s*(?:(?:iova|pa|master|larb|port|layer)=|(?:read|write)\s*$)/;
const MAX_CONTINUATIONS = 4;
const PAIR = /\b([a-z_]{2,8})=(\w{1,64})/g;

const MEANINGS = {
  translation:
    'The descriptor for the address is invalid: its Type, bits 1:0, is 0. The buffer was never mapped, was unmapped ' +
    'while the master still used it, or is shorter than the master was told. The M4U caches invalid descriptors too, ' +
    'so a map that no flush followed has the same effect.',
  multiHit: 'Several main TLB entries match. A page changed its size with no flush, or the 16 copies of one differ.',
  invalidAddress:
    'The leaf leads to a physical address that the M4U may not use. Look at its Base and at its bits 9, 4 and 5, which ' +
    'are address bits 32 to 34, and at VLD_PA_RNG. In 4GB mode every leaf needs bit 9.',
  entryReplacement: 'The main TLB had no entry that it could replace.',
  tlbMiss: 'The TLBs had no entry, and the table was not walked. Look at bit 1 of CTRL.',
  missFifo: 'The queue of accesses that missed the TLB has failed. No descriptor is at fault.',
  prefetchFifo: 'The queue of prefetches has failed. No descriptor is at fault.',
  tableWalk: 'The table could not be read. Look at PT_BASE.',
  unknown: 'The status names no fault of an MMU. It may be a table-walk fault, whose L2_FAULT_ST Linux does not print.',
};

type Name = keyof typeof MEANINGS;

/** The bits of each MMU in FAULT_ST1, from the lowest up. */
const STATUS: Name[] = [
  ...(['translation', 'multiHit', 'invalidAddress', 'entryReplacement'] as const),
  ...(['tlbMiss', 'missFifo', 'prefetchFifo'] as const),
];
/** The first generation (MT2701) has one MMU, one level of table, and no record of the direction. */
const FIRST_STATUS: Name[] = [...STATUS.slice(0, 4), 'tableWalk', 'tlbMiss', 'prefetchFifo', 'missFifo'];

function numberOf(text: string | undefined): number | undefined {
  const value = Number(text);
  return Number.isSafeInteger(value) ? value : undefined;
}

function statusOf(type: number, firstGeneration: boolean): { step: Step; names: Name[] } {
  const order = firstGeneration ? FIRST_STATUS : STATUS;
  // Linux reads the record of MMU0 if that has a fault, and otherwise that of MMU1.
  const mmu = firstGeneration || type % 2 ** order.length !== 0 ? 0 : 1;
  const isSet = (at: number, of = mmu): number => (type >>> (of * order.length + at)) & 1;
  const names = order.filter((_, at) => isSet(at));
  const other = firstGeneration || mmu === 1 ? [] : order.filter((_, at) => isSet(at, 1));
  const notes = [
    !firstGeneration && names.length > 0 && `the bits of MMU${mmu}`,
    names.includes('translation') && names.includes('invalidAddress') && 'a translation fault sets invalidAddress too',
    other.length > 0 && `MMU1 also has ${other.join(' and ')}, whose record Linux does not print`,
  ].filter(Boolean);
  const step = {
    name: firstGeneration ? 'FAULT_ST' : 'FAULT_ST1',
    raw: [hex(type, 8)],
    fields: Object.fromEntries(order.map((name, at) => [name, String(isSet(at))])),
    ...(notes.length > 0 && { note: notes.join('; ') }),
    ...(names.length > 0 && { decisive: names[0] }),
  };
  return { step, names };
}

function placeStep(iova: number, layer: number | undefined, access: string | undefined): Step {
  const page = pageOf(iova);
  const notes = [
    offsetOf(iova) !== 0 && 'the low 12 bits that were printed are flags, and no part of the address',
    layer !== undefined && `level 1 index ${hex(indexAt(1, page))}`,
    layer === 1 && `level 2 index ${hex(indexAt(2, page))}`,
  ].filter(Boolean);
  const fields = {
    page: hex(iova - offsetOf(iova)),
    ...(access && { write: String(Number(access === 'write')) }),
    ...(layer !== undefined && { layer: `${layer} (level ${layer + 1})` }),
  };
  return { name: 'FAULT_VA', fields, ...(notes.length > 0 && { note: notes.join('; ') }) };
}

function masterStep(values: Partial<Record<string, string>>): Step[] {
  const { larb, port, sub_comm: subInput, master = values.regval } = values;
  if (port === undefined) return [];
  const fields = { ...(larb && { larb }), ...(subInput && { subInput }), port };
  const note = larb && `MTK_M4U_ID(${larb}, ${port}) in the SoC's larb-port header names the engine`;
  return [{ name: 'INT_ID', ...(master && { raw: [master] }), fields, ...(note && { note }) }];
}

function decode(text: string, line: number): LoggedFault | undefined {
  const values: Partial<Record<string, string>> = {};
  for (const [, key, value] of text.matchAll(PAIR)) values[key] ??= value;
  const iova = numberOf(values.iova ?? values.mva);
  if (iova === undefined) return undefined;
  const [type, physical, layer] = [values.type, values.pa, values.layer].map(numberOf);
  const { larb, port, wr } = values;
  const access = /\b(read|write)\b/.exec(text)?.[1] ?? ['read', 'write'].find((_, flag) => wr === String(flag));
  const firstGeneration = layer === undefined && port !== undefined && values.master === undefined;
  // MediaTek's driver prints its line for translation faults alone.
  const status = type === undefined ? undefined : statusOf(type, firstGeneration);
  const fault = status ? (status.names.at(0) ?? 'unknown') : 'translation';

  const master = port === undefined ? 'A master' : larb === undefined ? `Port ${port}` : `Port ${port} of larb ${larb}`;
  const verb = access === undefined ? 'accessed' : { read: 'read', write: 'wrote to' }[access];
  const level = fault === 'translation' && layer !== undefined ? `, and the walk ended at level ${layer + 1}` : '';
  const hint = fault === 'translation' && layer === 0 ? ' At level 1, nothing in that whole MiB is mapped.' : '';
  return {
    iommu: 'm4u',
    line,
    fault,
    summary: `${master} ${verb} the page at ${hex(iova - offsetOf(iova))}${level}.`,
    meaning: `${MEANINGS[fault]}${hint}`,
    section: SECTIONS.faults,
    steps: [
      ...(status ? [status.step] : []),
      placeStep(iova, layer, access),
      ...(physical === undefined ? [] : [{ name: 'INVLD_PA', fields: { address: hex(physical) } }]),
      ...masterStep(values),
    ],
  };
}

export function decodeLog(lines: readonly string[]): LoggedFault[] {
  return lines.flatMap((line, index) => {
    const start = line.search(START);
    if (start < 0) return [];
    const following = lines.slice(index + 1, index + 1 + MAX_CONTINUATIONS);
    const end = following.findIndex((each) => !CONTINUATION.test(each));
    const text = [line.slice(start), ...(end < 0 ? following : following.slice(0, end))].join(' ');
    return decode(text, index + 1) ?? [];
  });
}
