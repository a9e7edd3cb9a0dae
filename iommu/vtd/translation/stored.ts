/** How a snapshot holds what the unit's caches hold. */
import { PAGE_COUNT, PAGE_SHIFT } from '../../../devices/core/bits.js';
import type { Codec, State } from '../../../devices/core/state.js';
import { cacheFormat, DescriptorFormat, type CacheFormat } from '../../common/cache-format.js';
import type { TablePointer } from '../../common/walk.js';
import type { InterruptEntry } from '../interrupts/entry.js';
import { CONDITIONS } from '../layouts/faults.js';
import { IRTE, POSTED_IRTE } from '../layouts/interrupts.js';
import * as T from '../layouts/tables.js';
import { secondStageShape } from './entries.js';
import { FIRST_STAGE_LEVELS } from './paging.js';
import type { DeviceContext, Fault, FirstStageTable, Leaf, Regime, SecondStageTable } from './types.js';

const MAX_DID = 0xffff;
const PASIDS = 2 ** 20;

/** One set for a whole snapshot, so that what several caches refer to is stored once. */
export interface Formats {
  readonly descriptors: DescriptorFormat;
  readonly context: CacheFormat<DeviceContext | Fault>;
  readonly pasid: CacheFormat<Regime | Fault>;
  readonly firstStage: CacheFormat<Leaf>;
  readonly secondStage: CacheFormat<Leaf | Fault>;
  readonly table: CacheFormat<TablePointer>;
  readonly interrupt: CacheFormat<InterruptEntry | Fault>;
}

/** @param used The regimes and leaves that have been through the sanitizer's checks for a first use. */
export function createFormats(used = new WeakSet<object>()): Formats {
  const descriptors = new DescriptorFormat({
    root: T.ROOT_ENTRY,
    scalableRoot: T.SCALABLE_ROOT_HALF,
    context: T.CONTEXT_ENTRY,
    scalableContext: T.SCALABLE_CONTEXT_ENTRY,
    pasidDirectory: T.PASID_DIRECTORY_ENTRY,
    pasid: T.PASID_ENTRY,
    firstStage: T.FIRST_STAGE_ENTRY,
    secondStage: T.SECOND_STAGE_ENTRY,
    irte: IRTE,
    postedIrte: POSTED_IRTE,
  });
  const format = <Value>(codec: Codec<Value>): CacheFormat<Value> => {
    const { entry } = cacheFormat(descriptors, codec);
    return {
      descriptors,
      entry(state: State, name, given) {
        const stored = entry(state, name, given);
        state.check(stored.provenance.length > 0, 'an entry has no descriptor behind it');
        return stored;
      },
    };
  };
  const withUse =
    <Value extends object>(codec: Codec<Value>): Codec<Value> =>
    (state, value) => {
      const made = codec(state, value);
      if (state.boolean('used', value && used.has(value))) used.add(made);
      return made;
    };
  const [regime, leaf] = [withUse(regimeCodec), withUse(leafCodec)];
  return {
    descriptors,
    context: format(orFault('context', (state, context) => contextCodec(state, regime, context))),
    pasid: format(orFault('regime', regime)),
    firstStage: format(leaf),
    secondStage: format(orFault('mapping', leaf)),
    table: format((state, table) => ({
      kind: 'table',
      address: state.integer('address', table?.address),
      inherited: state.integer('inherited', table?.inherited, 3),
    })),
    interrupt: format(orFault('irte', interruptCodec)),
  };
}

/** An address of 64 bits with the low 12 clear, which a number holds exactly. */
export function pageAddress(state: State, name: string, address: number | undefined): number {
  const page = address === undefined ? undefined : address / 2 ** PAGE_SHIFT;
  return state.integer(name, page, PAGE_COUNT - 1) * 2 ** PAGE_SHIFT;
}

export const secondStageCodec: Codec<SecondStageTable> = (state, table) => ({
  did: state.integer('did', table?.did, MAX_DID),
  root: pageAddress(state, 'rootPage', table?.root),
  ...secondStageShape(state.integer('levels', table?.levels.length, 5, 3) - T.levelsOf(0)),
  legacy: state.boolean('legacy', table?.legacy),
  setsFlags: state.boolean('setsFlags', table?.setsFlags),
  snoops: state.boolean('snoops', table?.snoops),
});

const firstStageCodec: Codec<FirstStageTable> = (state, table) => ({
  tag: state.integer('tag', table?.tag, (MAX_DID + 1) * PASIDS - 1),
  root: pageAddress(state, 'rootPage', table?.root),
  levels: FIRST_STAGE_LEVELS[state.integer('levels', table?.levels.length, 5, 4)],
  writeProtect: state.boolean('writeProtect', table?.writeProtect),
  extendedAccessed: state.boolean('extendedAccessed', table?.extendedAccessed),
  snoops: state.boolean('snoops', table?.snoops),
});

const regimeCodec: Codec<Regime> = (state, regime) => {
  const first = state.optional('firstStage', regime?.first, (name, table) => state.value(name, table, firstStageCodec));
  const second = state.optional('secondStage', regime?.second, (name, table) =>
    state.value(name, table, secondStageCodec),
  );
  return {
    kind: 'regime',
    type: first ? (second ? 'nested' : 'firstStage') : second ? 'secondStage' : 'passThrough',
    did: state.integer('did', regime?.did, MAX_DID),
    first,
    second,
    supervisor: state.boolean('supervisor', regime?.supervisor),
    fpd: state.boolean('fpd', regime?.fpd),
  };
};

function contextCodec(state: State, regime: Codec<Regime>, context?: DeviceContext): DeviceContext {
  return {
    kind: 'context',
    fpd: state.boolean('fpd', context?.fpd),
    deviceTlb: state.boolean('deviceTlb', context?.deviceTlb),
    pageRequests: state.boolean('pageRequests', context?.pageRequests),
    pasids: state.boolean('pasids', context?.pasids),
    regime: state.optional('regime', context?.regime, (name, value) => state.value(name, value, regime)),
    directory: pageAddress(state, 'directoryPage', context?.directory),
    pasidLimit: state.integer('pasidLimit', context?.pasidLimit, PASIDS),
    ridPasid: state.integer('ridPasid', context?.ridPasid, PASIDS - 1),
    ridPrivileged: state.boolean('ridPrivileged', context?.ridPrivileged),
  };
}

const leafCodec: Codec<Leaf> = (state, leaf) => ({
  kind: 'leaf',
  input: state.integer('input', leaf?.input, PAGE_COUNT - 1),
  output: state.integer('output', leaf?.output, 2 ** (52 - PAGE_SHIFT) - 1),
  pages: state.choice('pages', leaf?.pages, [1, 2 ** T.LEVEL_BITS, 2 ** (2 * T.LEVEL_BITS)] as number[]),
  read: state.boolean('read', leaf?.read),
  write: state.boolean('write', leaf?.write),
  writable: state.boolean('writable', leaf?.writable),
  user: state.boolean('user', leaf?.user),
  clean: state.boolean('clean', leaf?.clean),
});

const interruptCodec: Codec<InterruptEntry> = (state, entry) => ({
  kind: 'irte',
  words: state.words('words', entry?.words, IRTE.bytes / 4),
  fpd: state.boolean('fpd', entry?.fpd),
  reserved: state.optional('reserved', entry?.reserved, (name, field) => fieldName(state, name, field)),
});

const faultCodec: Codec<Fault> = (state, fault) => ({
  kind: 'fault',
  condition: state.oneOf('condition', fault?.condition, CONDITIONS),
  field: fieldName(state, 'field', fault?.field),
  fpd: state.boolean('fpd', fault?.fpd),
});

function fieldName(state: State, name: string, field: string | undefined): string {
  const stored = state.string(name, field);
  state.check(/^([A-Z_]+|bit \d+)$/.test(stored), `${name} must name a field of an entry`);
  return stored;
}

/** Caching mode keeps faulty entries too. The prefetcher knows the same values as the caches. */
function orFault<Value extends { kind: string }>(name: string, codec: Codec<Value>): Codec<Value | Fault> {
  return (state, value) => {
    const fault = value?.kind === 'fault' ? (value as Fault) : undefined;
    return (
      state.optional('fault', fault, (key, given) => state.shared(key, given, faultCodec)) ??
      state.shared(name, value as Value | undefined, codec)
    );
  };
}
