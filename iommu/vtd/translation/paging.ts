/** What the two stages have in common. */
import type { AnyLayout, Field } from '../../../devices/core/layout.js';
import type { Descriptor } from '../../common/descriptor.js';
import type { Level } from '../../common/walk.js';
import { FIRST_STAGE_ENTRY, LEVEL_BITS, SECOND_STAGE_ENTRY } from '../layouts/tables.js';
import { fault, type Environment, type Fault, type Found, type Leaf } from './types.js';

const LEVEL_NAMES = ['PML5E', 'PML4E', 'PDPE', 'PDE', 'PTE'];

/** By the number of levels. */
function levelLists(prefix: string, layout: AnyLayout): readonly (readonly Level[])[] {
  const all = LEVEL_NAMES.map((name, index) => {
    const number = LEVEL_NAMES.length - index;
    return { name: `${prefix}-${name}`, number, shift: (number - 1) * LEVEL_BITS, bits: LEVEL_BITS, layout };
  });
  return Array.from({ length: all.length + 1 }, (_, count) => all.slice(all.length - count));
}

export const FIRST_STAGE_LEVELS = levelLists('FS', FIRST_STAGE_ENTRY);
export const SECOND_STAGE_LEVELS = levelLists('SS', SECOND_STAGE_ENTRY);

export function levelNamed(name: string): Level | undefined {
  return (name.startsWith('FS') ? FIRST_STAGE_LEVELS : SECOND_STAGE_LEVELS)[LEVEL_NAMES.length].find(
    (level) => level.name === name,
  );
}

/** The last entry of a walk, before its flags are set. `permissions` are those of the whole walk. */
export interface LeafEntry {
  readonly kind: 'leaf';
  readonly descriptor: Descriptor;
  readonly output: number;
  readonly pages: number;
  readonly permissions: number;
}

/** Software changed an entry under a flag update. Such a walk starts again, and these stand if it never settles. */
export const FIRST_STAGE_RACE = fault('SFS.10', 'A');
export const SECOND_STAGE_RACE = fault('SSS.6', 'A');
const MAX_WALKS = 64;

export function untilSettled(race: Fault, attempt: () => Found<Leaf>): Found<Leaf> {
  for (let walks = 1; ; walks++) {
    const found = attempt();
    if (found.value !== race || walks === MAX_WALKS) return found;
  }
}

/** Sets flags in an entry, all at once. `dirty` says which counter it is for. */
export function setFlags(
  { reader, counts, flags: policy }: Environment,
  descriptor: Descriptor,
  flags: readonly Field[],
  dirty: boolean,
): 'done' | 'changed' | 'abort' {
  if (policy !== 'set') return policy === 'pretend' ? 'done' : 'abort';
  const words = descriptor.words.slice();
  for (const flag of flags) flag.set(words, 1);
  const result = reader.update(descriptor, words);
  if (result === 'done') counts[dirty ? 'dirtyUpdates' : 'accessedUpdates']++;
  return result;
}
