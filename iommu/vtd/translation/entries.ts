/** Reading one root, context or PASID structure, with the checks that they all share. */
import type { AnyLayout, Field } from '../../../devices/core/layout.js';
import type { Descriptor } from '../../common/descriptor.js';
import type { ConditionCode } from '../layouts/faults.js';
import { LEVEL_BITS, levelsOf } from '../layouts/tables.js';
import { supportedWidths, type Features } from '../properties.js';
import { SECOND_STAGE_LEVELS } from './paging.js';
import { fault, type Environment, type Fault, type SecondStageTable } from './types.js';

export interface EntryKind {
  readonly name: string;
  readonly layout: AnyLayout & { readonly P: Field; readonly FPD?: Field };
  /** The field of the structure above that leads here. */
  readonly pointer: string;
  /** Its conditions end in .1 when it cannot be read, .2 when it is not present and .3 for a reserved field. */
  readonly family: 'LRT' | 'LCT' | 'SRT' | 'SCT' | 'SPD' | 'SPT';
  /** For each field that is reserved on some units or for some values, whether it is so here. */
  reserved(words: Uint32Array, features: Features): Record<string, boolean>;
}

export interface Entry {
  readonly kind: 'entry';
  readonly words: Uint32Array;
  /** Its own FPD or one from above. */
  readonly fpd: boolean;
}

export function readEntry(
  { reader, features }: Environment,
  { name, layout, pointer, family, reserved }: EntryKind,
  address: number,
  provenance: Descriptor[],
  inheritedFpd = false,
): Entry | Fault {
  const code = (step: 1 | 2 | 3): ConditionCode => `${family}.${step}`;
  const descriptor = address < features.addressLimit ? reader.read(name, layout, address) : undefined;
  if (!descriptor) return fault(code(1), pointer, inheritedFpd);
  provenance.push(descriptor);
  const { words } = descriptor;
  // FPD counts even in an entry that is not present.
  const fpd = inheritedFpd || (layout.FPD?.isSet(words) ?? false);
  if (!layout.P.isSet(words)) return fault(code(2), 'P', fpd);
  const field = strayBit(layout, words) ?? firstTrue(reserved(words, features));
  return field ? fault(code(3), field, fpd) : { kind: 'entry', words, fpd };
}

/** Names the first set bit that belongs to no field. */
export function strayBit(layout: AnyLayout, words: Uint32Array): string | undefined {
  const position = layout.reservedBits(words).at(0);
  return position === undefined ? undefined : `bit ${position}`;
}

export function firstTrue(checks: Record<string, boolean>): string | undefined {
  return Object.keys(checks).find((name) => checks[name]);
}

export function supportsWidth(features: Features, aw: number): boolean {
  return (supportedWidths(features) & (1 << aw)) !== 0;
}

export function secondStageShape(aw: number): Pick<SecondStageTable, 'levels' | 'pageLimit'> {
  return { levels: SECOND_STAGE_LEVELS[levelsOf(aw)], pageLimit: 2 ** (levelsOf(aw) * LEVEL_BITS) };
}

/** Caching mode keeps entries that are not present or are wrong, but not a failure to read one. */
export function isCacheable({ cachingMode }: Features, found: { kind: string } | Fault): boolean {
  return !('condition' in found) || (cachingMode && !found.condition.code.endsWith('.1'));
}
