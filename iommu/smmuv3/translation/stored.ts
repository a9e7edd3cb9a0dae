/** How a snapshot holds what the SMMU caches: as the descriptors that it read, which restoring decodes again. */
import { PAGE_SIZE } from '../../../devices/core/bits.js';
import type { AnyLayout } from '../../../devices/core/layout.js';
import type { Codec, State } from '../../../devices/core/state.js';
import { cacheFormat, DescriptorFormat, type CacheFormat } from '../../common/cache-format.js';
import type { Descriptor } from '../../common/descriptor.js';
import type { TablePointer } from '../../common/walk.js';
import { LAST_LEVEL, STAGE1_DESCRIPTOR, STAGE2_DESCRIPTOR } from '../layouts/descriptors.js';
import { CD, L1CD, L1STD, STE } from '../layouts/structures.js';
import type { Features } from '../properties.js';
import { WORLD, type Caches, type Level2Table } from './caches.js';
import { decodeCd, type ContextConfig } from './context-config.js';
import { addressIn, type Leaf, type PageTable } from './page-table.js';
import { ALL_RIGHTS, ALL_TABLE_LIMITS, isDeviceMemory } from './permissions.js';
import { decodeSte, type StreamConfig } from './stream-config.js';
import { Fault } from './transaction.js';

const MAX_ADDRESS = 2 ** 52 - 1;
const CACHED_FAULTS = ['C_BAD_STREAMID', 'C_BAD_STE', 'C_BAD_SUBSTREAMID', 'C_BAD_CD'] as const;

const level2Table: Codec<Level2Table> = (state, table) => ({
  entries: state.powerOfTwo('entries', table?.entries),
  address: state.integer('address', table?.address, MAX_ADDRESS),
});

const tablePointer: Codec<TablePointer> = (state, pointer) => {
  const address = state.integer('address', pointer?.address, MAX_ADDRESS);
  state.check(address % PAGE_SIZE === 0, 'the table is not aligned');
  return { kind: 'table', address, inherited: state.integer('limits', pointer?.inherited, ALL_TABLE_LIMITS) };
};

const cachedFault: Codec<Fault> = (state, fault) =>
  new Fault(state.choice('event', fault?.event, CACHED_FAULTS), state.string('field', fault?.field));

/** One for each saving or restoring. */
export class Formats {
  readonly descriptors = new DescriptorFormat({
    L1STD,
    STE,
    L1CD,
    CD,
    stage1: STAGE1_DESCRIPTOR,
    stage2: STAGE2_DESCRIPTOR,
  });
  readonly level2Tables = this.orFault(level2Table);
  readonly tablePointers = cacheFormat(this.descriptors, tablePointer);
  readonly streams: CacheFormat<StreamConfig | Fault>;
  readonly contexts: CacheFormat<ContextConfig | Fault>;
  readonly leaves: Record<1 | 2, CacheFormat<Leaf>>;
  private readonly leafCodecs: Record<1 | 2, Codec<Leaf>> = {
    1: (state, leaf) => this.leafOfStage(1, state, leaf),
    2: (state, leaf) => this.leafOfStage(2, state, leaf),
  };

  constructor(
    private readonly features: Features,
    private readonly caches: Caches,
  ) {
    this.streams = this.orFault(this.stream);
    this.contexts = this.orFault(this.context);
    const leaves = (stage: 1 | 2): CacheFormat<Leaf> =>
      cacheFormat(this.descriptors, (state, leaf) => this.leaf(stage, state, leaf));
    this.leaves = { 1: leaves(1), 2: leaves(2) };
  }

  leaf(stage: 1 | 2, state: State, leaf: Leaf | undefined): Leaf {
    return state.shared('leaf', leaf, this.leafCodecs[stage]);
  }

  /** A table is stored as the STE or the CD that describes it. */
  table(stage: 1 | 2, state: State, table: PageTable | undefined): PageTable {
    const owner = table?.owner;
    let found: PageTable | undefined;
    if (stage === 2) found = state.shared('stream', owner as StreamConfig | undefined, this.stream).stage2;
    else {
      const { ranges } = state.shared('context', owner as ContextConfig | undefined, this.context);
      const range = ranges.findIndex((each) => each.table === table);
      found = ranges[state.integer('range', range, 1)].table;
    }
    state.check(found !== undefined, 'the configuration has no such table');
    return found as PageTable;
  }

  private readonly stream: Codec<StreamConfig> = (state, stream) => {
    const ste = this.descriptor(state, STE, stream?.ste);
    const e2h = state.boolean('e2h', stream?.world === WORLD.E2H);
    return audited(state, stream ?? decodeSte(ste, this.features, e2h, this.caches));
  };

  private readonly context: Codec<ContextConfig> = (state, context) => {
    const cd = this.descriptor(state, CD, context?.cd);
    const stream = state.shared('stream', context?.stream, this.stream);
    return audited(state, context ?? decodeCd(cd, this.features, stream, this.caches));
  };

  private leafOfStage(stage: 1 | 2, state: State, leaf: Leaf | undefined): Leaf {
    const table = this.table(stage, state, leaf?.table);
    const { rules, levels, granule, startLevel } = table;
    const level = levels[state.integer('level', leaf?.level.number, LAST_LEVEL, startLevel) - startLevel];
    const descriptor = this.descriptor(state, level.layout, leaf?.descriptor);
    return {
      kind: 'leaf',
      table,
      descriptor,
      level,
      page: addressIn(descriptor.words, granule, this.features.oas, level) / PAGE_SIZE,
      permissions: state.integer('permissions', leaf?.permissions, ALL_RIGHTS),
      deviceMemory: rules.stage === 2 && isDeviceMemory(rules, descriptor.words),
      clean: state.boolean('clean', leaf?.clean),
      audited: state.boolean('audited', leaf?.audited),
      combined:
        stage === 1
          ? state.optional('combined', leaf?.combined, (name, entry) => this.leaves[2].entry(state, name, entry))
          : undefined,
    };
  }

  private descriptor(state: State, layout: AnyLayout, given: Descriptor | undefined): Descriptor {
    const descriptor = this.descriptors.descriptor(state, 'descriptor', given);
    state.check(descriptor.layout === layout, 'the descriptor is of another kind');
    return descriptor;
  }

  private orFault<Value extends object>(codec: Codec<Value>): CacheFormat<Value | Fault> {
    return cacheFormat<Value | Fault>(this.descriptors, (state, value) => {
      const fault = state.optional('fault', value instanceof Fault ? value : undefined, (name, each) =>
        state.value(name, each, cachedFault),
      );
      return fault ?? state.shared('valid', value as Value | undefined, codec);
    });
  }
}

function audited<Config extends { audited: boolean }>(state: State, decoded: Config | Fault): Config {
  state.check(!(decoded instanceof Fault), 'the structure is not valid');
  const config = decoded as Config;
  config.audited = state.boolean('audited', config.audited);
  return config;
}
