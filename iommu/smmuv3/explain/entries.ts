/** A page table descriptor, decoded as the table, block or page that it is, by the Arm ARM's names. */
import { hex } from '../../../devices/core/bits.js';
import { bit, bits, type Fields } from '../../../devices/core/layout.js';
import type { Descriptor } from '../../common/descriptor.js';
import type { Step } from '../../common/explanation.js';
import { descriptorStep } from '../../common/steps.js';
import { formatValue } from '../../sanitizer/wording.js';
import { BLOCK_NT, LAST_LEVEL, STAGE1_DESCRIPTOR as S1, STAGE2_DESCRIPTOR as S2 } from '../layouts/descriptors.js';
import type { Leaf } from '../translation/page-table.js';
import { ANY_WRITE, atPrivilege, EXECUTE, READ, WRITE } from '../translation/permissions.js';

/** `reserved` is the encoding of a block at the last level. */
export type DescriptorType = 'invalid' | 'table' | 'block' | 'page' | 'reserved';

/** Bits [49:48], which no feature of this SMMU gives a meaning. */
const RES0 = bits(49, 48);

export function typeOf({ words }: Descriptor, level: number): DescriptorType {
  if (!S1.V.isSet(words)) return 'invalid';
  if (level === LAST_LEVEL) return S1.Table.isSet(words) ? 'page' : 'reserved';
  return S1.Table.isSet(words) ? 'table' : 'block';
}

function fieldsOf(stage1: boolean, type: DescriptorType): Fields {
  const { V, Table, Address, SH, AF, DBM, Contiguous, Software } = S1;
  if (type === 'invalid') return { V };
  if (type === 'reserved') return { V, Type: Table };
  if (type === 'table') {
    const { PXNTable, UXNTable, NSTable } = S1;
    const limits = { PXNTable, UXNTable, 'APTable[0]': S1.APTable0, 'APTable[1]': S1.APTable1, NSTable };
    return { V, Type: Table, Address, ...(stage1 && limits) };
  }
  const lower: Fields = stage1
    ? { AttrIndx: S1.AttrIndx, NS: S1.NS, 'AP[1]': S1.AP1, 'AP[2]': S1.AP2, SH, AF, nG: S1.nG }
    : { MemAttr: S2.MemAttr, 'S2AP[0]': S2.S2AP0, 'S2AP[1]': S2.S2AP1, SH, AF };
  const upper: Fields = stage1
    ? { GP: S1.GP, DBM, Contiguous, PXN: S1.PXN, UXN: S1.UXN }
    : { DBM, Contiguous, XN: S2.XN };
  return {
    V,
    Type: Table,
    ...lower,
    ...(type === 'block' && { nT: BLOCK_NT }),
    Address,
    ...upper,
    Software,
    PBHA: S2.PBHA,
  };
}

/** @param address What the SMMU takes the descriptor's address bits for. */
export function descriptorView(descriptor: Descriptor, type: DescriptorType, address: number): Step {
  const { words, layout } = descriptor;
  const fields = Object.entries(fieldsOf(layout === S1, type)).map(([name, field]): [string, string] => {
    const value = field.get(words);
    if (name === 'Type') return [name, type];
    return [name, name === 'Address' ? hex(address) : formatValue(field.nameOf(value) ?? value)];
  });
  const { name, raw } = descriptorStep(descriptor);
  const reserved = type === 'invalid' ? [] : [RES0.low, RES0.high].filter((position) => bit(position).isSet(words));
  return {
    name,
    address: hex(descriptor.address),
    raw,
    fields: Object.fromEntries(fields),
    ...(reserved.length > 0 && { reserved }),
  };
}

/** `read and write`, or `read; if privileged, read and execute`. */
export function rightsOf({ permissions, clean }: Leaf): string {
  const [user, privileged] = [false, true].map((level) => {
    const rights = Object.entries({ read: READ, write: WRITE, execute: EXECUTE });
    const names = rights.filter(([, right]) => permissions & atPrivilege(right, level)).map(([name]) => name);
    return names.join(', ').replace(/, (\w+)$/, ' and $1') || 'no access';
  });
  const dirtying = clean && permissions & ANY_WRITE ? '; clean' : '';
  return `${user === privileged ? user : `${user}; if privileged, ${privileged}`}${dirtying}`;
}
