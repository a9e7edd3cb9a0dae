/** What a change to a structure or a descriptor means for whatever was cached from it. */
import { join64 } from '../../../devices/core/bits.js';
import type { Field } from '../../../devices/core/layout.js';
import type { Descriptor } from '../../common/descriptor.js';
import type { Change } from '../../sanitizer/policy.js';
import { STAGE1_DESCRIPTOR as S1, STAGE2_DESCRIPTOR as S2 } from '../layouts/descriptors.js';
import { CD, L1CD, L1STD, STE } from '../layouts/structures.js';

type Words = Uint32Array;

/** Whether a structure lets nothing through, so that all its other fields are ignored. */
export function isInert({ layout }: Descriptor, words: Words): boolean {
  if (layout === STE) return !STE.V.isSet(words) || STE.Config.get(words) < STE.Config.values.bypass;
  if (layout === L1STD) return !L1STD.Span.isSet(words);
  return !(layout === CD ? CD.V : L1CD.V).isSet(words);
}

/** The fields of a structure that decide where transactions go, given what its other fields say. */
export function fieldsInUse(descriptor: Descriptor, words: Words): [name: string, field: Field][] {
  const { layout } = descriptor;
  if (isInert(descriptor, words)) return [];
  const fields = Object.entries(layout.fields);
  if (layout === CD) {
    const isUnused = (name: string): boolean => {
      const range = /^(?:T(\d)SZ|(?:TG|IR|OR|SH|TTB|TBI|HAD|HWU|NSCFG)(\d))$/.exec(name);
      return range ? ((range[1] ?? range[2]) === '0' ? CD.EPD0 : CD.EPD1).isSet(words) : name === 'IMPDEF';
    };
    return fields.filter(([name]) => !isUnused(name));
  }
  if (layout !== STE) return fields;
  const { stage1, stage2 } = stagesOf(words);
  return fields.filter(([name]) => {
    if (name === 'S2VMID' || name === 'EATS') return stage1 || stage2;
    if (name === 'S1DSS' || name === 'S1Fmt') return stage1 && STE.S1CDMax.isSet(words);
    if (name.startsWith('S1') || name === 'STRW') return stage1;
    return name.startsWith('S2') ? stage2 : ['V', 'Config', 'PRIVCFG', 'INSTCFG'].includes(name);
  });
}

export function stagesOf(ste: Words): { stage1: boolean; stage2: boolean } {
  const config = STE.Config.nameOf(STE.Config.get(ste));
  return { stage1: config === 'stage1' || config === 'nested', stage2: config === 'stage2' || config === 'nested' };
}

/** The fields that matter before or after a change, and differ. */
export function changedFields(descriptor: Descriptor, now: Words): [name: string, field: Field][] {
  const { words } = descriptor;
  const inUse = new Map([...fieldsInUse(descriptor, words), ...fieldsInUse(descriptor, now)]);
  return [...inUse].filter(([, field]) => field.getBig(words) !== field.getBig(now));
}

export function isPageTable({ layout }: Descriptor): boolean {
  return layout === S1 || layout === S2;
}

/** A cached CD is not tied to the stage 2 mapping that it was read through. */
export function judgeStructure(descriptor: Descriptor, now: Words): Change {
  if (isPageTable(descriptor) || changedFields(descriptor, now).length === 0) return 'harmless';
  return isInert(descriptor, now) ? 'withdrawn' : 'replaced';
}

function isLeaf({ name, words }: Descriptor): boolean {
  return name.endsWith('level 3') || !S1.Table.isSet(words);
}

/** A block has become a table or a table a block, which break-before-make level 2 allows (§3.21.1.3). */
export function changesSize(descriptor: Descriptor, now: Words): boolean {
  return S1.Table.get(descriptor.words) !== S1.Table.get(now);
}

/** Rights that are added and a cleared access flag need no invalidation, as on the CPU. */
export function judgeDescriptor(descriptor: Descriptor, now: Words, bbml: number): Change {
  const { words, layout, name } = descriptor;
  if (!S1.V.isSet(now) || (name.endsWith('level 3') && !S1.Table.isSet(now))) return 'withdrawn';
  // A block may be split in place. Its TLB entry is then still right for the pages that stay.
  if (changesSize(descriptor, now)) return isLeaf(descriptor) && bbml > 0 ? 'withdrawn' : 'replaced';
  const differs = (field: Field): boolean => field.get(words) !== field.get(now);
  const gains = (field: Field): boolean => field.get(now) > field.get(words);
  const loses = (field: Field): boolean => field.get(now) < field.get(words);
  const addressBits = isLeaf(descriptor) && !name.endsWith('level 3') ? ~0x10000n : ~0n;
  const addressOf = (value: Words): bigint => join64(value[0], value[1]) & 0xffff_ffff_f000n & addressBits;
  if (addressOf(words) !== addressOf(now)) return 'replaced';
  if (!isLeaf(descriptor))
    return layout === S1 && [S1.APTable0, S1.APTable1, S1.PXNTable, S1.UXNTable].some(gains) ? 'withdrawn' : 'harmless';
  if ((layout === S1 ? [S1.AttrIndx, S1.SH, S1.nG] : [S2.MemAttr, S2.SH]).some(differs)) return 'replaced';
  const reduced =
    layout === S1
      ? loses(S1.AP1) || [S1.AP2, S1.PXN, S1.UXN].some(gains)
      : [S2.S2AP0, S2.S2AP1].some(loses) || (differs(S2.XN) && S2.XN.isSet(now));
  return reduced ? 'withdrawn' : 'harmless';
}

/** All that an STE or a CD contributes to the answer that a device has been given. */
function routeOf(descriptor: Descriptor, words: Words, prefixed: boolean): string {
  if (isInert(descriptor, words)) return '';
  if (descriptor.layout === CD)
    return [CD.EPD0.isSet(words) || CD.TTB0.get(words), CD.EPD1.isSet(words) || CD.TTB1.get(words)].join();
  if (descriptor.layout !== STE) return 'valid';
  const { stage1, stage2 } = stagesOf(words);
  const byDefault = STE.S1CDMax.isSet(words) ? STE.S1DSS.nameOf(STE.S1DSS.get(words)) : 'substream0';
  const first = prefixed ? stage1 : stage1 ? byDefault : 'bypass';
  return [first, stage2 && STE.S2TTB.get(words)].join();
}

/** For a translation that a device holds, which comes from structures and descriptors alike. */
export function judgeGrant(descriptor: Descriptor, now: Words, prefixed: boolean, bbml: number): Change {
  if (isPageTable(descriptor)) return judgeDescriptor(descriptor, now, bbml);
  if (routeOf(descriptor, descriptor.words, prefixed) === routeOf(descriptor, now, prefixed)) return 'harmless';
  return isInert(descriptor, now) ? 'withdrawn' : 'replaced';
}
