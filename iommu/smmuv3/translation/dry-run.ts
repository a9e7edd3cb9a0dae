/**
 * The real translation procedure, run with caches and a reader of its own, so that it leaves no mark. The reader notes
 * each descriptor in a journal, under the walk that read it, and keeps to itself the flags that hardware would set.
 */
import type { AnyLayout } from '../../../devices/core/layout.js';
import type { CacheEntry, CacheOwner } from '../../common/cache.js';
import { TableReader, type Descriptor } from '../../common/descriptor.js';
import type { IommuContext } from '../../common/iommu.js';
import { untraced } from '../../common/tracing.js';
import type { FaultClass } from '../layouts/events.js';
import { Caches } from './caches.js';
import type { Environment } from './environment.js';
import type { Leaf, PageTable } from './page-table.js';
import { READ } from './permissions.js';
import { Stages } from './stages.js';
import type { StreamConfig } from './stream-config.js';
import { Fault } from './transaction.js';
import { Translator } from './translator.js';

export interface Fetch {
  readonly descriptor: Descriptor;
  /** The stage 2 walk that found it. */
  readonly foundBy: StageWalk | undefined;
  /** What hardware writes back to it, and the stage 2 walk that lets it. */
  update?: Uint32Array;
  updatedBy?: StageWalk;
}

/** The reads of the configuration, or of one page table. */
export interface Reads {
  readonly fetches: Fetch[];
  /** The stage 2 walk for an entry that was then not read. */
  unfinished?: StageWalk;
}

export interface StageWalk extends Reads {
  readonly table: PageTable;
  readonly page: number;
  readonly wanted: number;
  /** The IPA of the table entry that it is for, unless it is for the access itself. */
  readonly entry: number | undefined;
  result?: CacheEntry<Leaf> | Fault;
}

/** All that one translation has read, in its structure. */
export class Journal {
  readonly configuration: Reads = { fetches: [] };
  /** Those of the access itself, one for each stage. */
  readonly walks: StageWalk[] = [];
  /** The walk in which the translation failed. */
  failed: StageWalk | undefined;
  /** Where the next read belongs. */
  current: Reads = this.configuration;
  /** Flags that hardware would have set by now, by the descriptor's address. */
  readonly written = new Map<number, Uint32Array>();
}

export class DryRun {
  journal = new Journal();
  readonly caches: Caches;
  readonly translator: Translator;

  constructor(context: IommuContext, { features, controls }: Environment) {
    const owner = { ...untraced(context), cacheMode: 'off' } as const;
    this.caches = new Caches(owner, 0);
    const environment = { features, controls, caches: this.caches, reader: new JournalReader(owner, this) };
    this.translator = new Translator(environment, new JournalStages(environment, this));
  }

  begin(): Journal {
    return (this.journal = new Journal());
  }
}

class JournalReader extends TableReader {
  constructor(
    private readonly board: CacheOwner & Pick<IommuContext, 'memory' | 'clock'>,
    private readonly dryRun: DryRun,
  ) {
    super(board);
  }

  override read(name: string, layout: AnyLayout, address: number): Descriptor | undefined {
    const descriptor = super.read(name, layout, address);
    if (!descriptor) return undefined;
    const { current, written } = this.dryRun.journal;
    descriptor.words.set(written.get(address) ?? []);
    current.fetches.push({ descriptor, foundBy: current.unfinished });
    current.unfinished = undefined;
    return descriptor;
  }

  override update({ address }: Descriptor, replacement: Uint32Array): 'done' | 'abort' {
    if (this.board.memory.find(address)?.ram?.readOnly) return 'abort';
    const { current, written } = this.dryRun.journal;
    written.set(address, replacement);
    current.fetches[current.fetches.length - 1].update = replacement;
    return 'done';
  }
}

class JournalStages extends Stages {
  private entry: number | undefined;

  constructor(
    environment: Environment,
    private readonly dryRun: DryRun,
  ) {
    super(environment);
  }

  override translate(
    stream: StreamConfig,
    table: PageTable,
    page: number,
    wanted: number,
    purpose: FaultClass,
  ): CacheEntry<Leaf> | Fault {
    const { journal } = this.dryRun;
    const outer = journal.current;
    const walk: StageWalk = { table, page, wanted, entry: purpose === 'IN' ? undefined : this.entry, fetches: [] };
    if (purpose === 'IN') journal.walks.push(walk);
    else outer.unfinished = walk;
    journal.current = walk;
    walk.result = super.translate(stream, table, page, wanted, purpose);
    journal.current = outer;
    if (walk.result instanceof Fault) journal.failed ??= walk;
    return walk.result;
  }

  override locate(
    stream: StreamConfig,
    address: number,
    purpose: 'CD' | 'TT',
    provenance: Descriptor[],
    right = READ,
  ): number | Fault {
    const { journal } = this.dryRun;
    const { current } = journal;
    this.entry = address;
    const result = super.locate(stream, address, purpose, provenance, right);
    if (result instanceof Fault) journal.failed ??= current.unfinished;
    if (right !== READ) {
      current.fetches[current.fetches.length - 1].updatedBy = current.unfinished;
      current.unfinished = undefined;
    }
    return result;
  }
}
