/** The parts of an explanation, from registers, descriptors and cache entries. */
import { addressOf, hex, PAGE_SIZE } from '../../devices/core/bits.js';
import type { AnyLayout } from '../../devices/core/layout.js';
import type { RegisterFile } from '../../devices/core/register-file.js';
import type { AnyRegister } from '../../devices/core/register.js';
import { changedFields, formatLabels, formatValue, formatWords } from '../sanitizer/wording.js';
import type { Cache, CacheEntry } from './cache.js';
import type { Descriptor, TableReader } from './descriptor.js';
import type { CachedEntry, Outcome, Step, Walk } from './explanation.js';

type Remarks = Pick<Step, 'note' | 'decisive' | 'steps'>;

/** A structure that has no address, such as a record from a log. */
export function decodedStep(name: string, layout: AnyLayout, words: Uint32Array, remarks: Remarks = {}): Step {
  const fields = Object.entries(layout.decode(words)).map(([field, value]) => [field, formatValue(value)]);
  const reserved = layout.reservedBits(words);
  return {
    name,
    raw: formatWords(words).split(' '),
    fields: Object.fromEntries(fields) as Step['fields'],
    ...(reserved.length > 0 && { reserved }),
    ...remarks,
  };
}

export function descriptorStep({ name, layout, words, address }: Descriptor, remarks: Remarks = {}): Step {
  return { ...decodedStep(name, layout, words, remarks), address: hex(address) };
}

export function registerStep(name: string, file: RegisterFile, register: AnyRegister, remarks: Remarks = {}): Step {
  return decodedStep(name, register, file.wordsOf(register), remarks);
}

/** @param covers By default the entry's addresses and tag, which suits a TLB or a walk cache. */
export function cachedEntry<Value, TagField extends string>(
  reader: TableReader,
  cache: Cache<Value, TagField>,
  { tag, first, span, provenance }: Pick<CacheEntry<Value>, 'tag' | 'first' | 'span' | 'provenance'>,
  holds: string,
  covers?: string,
): CachedEntry {
  const labels = formatLabels(cache.unpack(tag));
  const range = `${hex(addressOf(first))} to ${hex(addressOf(first + span - 1, PAGE_SIZE - 1))}`;
  return {
    cache: cache.name,
    covers: covers ?? `${range}${labels && ` (${labels})`}`,
    holds,
    time: provenance.at(-1)?.time ?? 0,
    changes: provenance.flatMap((descriptor) => {
      if (!reader.hasChanged(descriptor)) return [];
      const { name, address, words } = descriptor;
      const now = reader.current(descriptor) ?? new Uint32Array(words.length);
      const fields = changedFields(descriptor, now);
      return { name, address: hex(address), then: formatWords(words), now: formatWords(now), fields };
    }),
  };
}

/** The `cachedOutcome` of a walk, if the device would notice the difference. Where an interrupt goes is in its reason. */
export function ifDifferent(outcome: Outcome, cachedOutcome: Outcome): Pick<Walk, 'cachedOutcome'> {
  const keys = [
    'result',
    'physical',
    'fault',
    ...(outcome.result === 'interrupt' ? (['reason'] as const) : []),
  ] as const;
  return keys.every((key) => outcome[key] === cachedOutcome[key]) ? {} : { cachedOutcome };
}
