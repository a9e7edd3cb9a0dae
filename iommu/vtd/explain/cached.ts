/** What the unit's caches would answer to a probe. */
import { hex, PAGE_SIZE } from '../../../devices/core/bits.js';
import { formatBdf } from '../../../devices/pci/bdf.js';
import type { Cache, CacheEntry } from '../../common/cache.js';
import type { CachedEntry, Probe } from '../../common/explanation.js';
import { cachedEntry } from '../../common/steps.js';
import type { TablePointer } from '../../common/walk.js';
import type { InterruptEntry } from '../interrupts/entry.js';
import { IRTE } from '../layouts/interrupts.js';
import type { Parts } from '../parts.js';
import { DryRun, type Verdict } from '../translation/dry-run.js';
import type { DeviceContext, Fault, Leaf, Regime } from '../translation/types.js';
import { rightsText, TYPE_NAMES } from './entries.js';

type Cached = DeviceContext | Regime | Leaf | TablePointer | InterruptEntry | Fault;

export class CachedRun {
  readonly run: DryRun;
  /** In the order of their first use. */
  private readonly hits = new Map<object, CachedEntry>();

  constructor(parts: Parts) {
    const run = (this.run = new DryRun(parts));
    const [own, real] = [run.environment.caches, parts.caches];
    const mirror = <Value extends Cached, Tag extends string>(
      cache: Cache<Value, Tag>,
      original: Cache<Value, Tag>,
      covers?: (entry: CacheEntry<Value>) => string,
    ): void =>
      cache.mirror(original, (entry) => {
        if (!this.hits.has(entry))
          this.hits.set(entry, cachedEntry(run.reader, cache, entry, holds(entry.value), covers?.(entry)));
      });
    mirror(own.context, real.context, ({ first }) => formatBdf(first));
    mirror(own.pasid, real.pasid, ({ first, tag }) => `PASID ${hex(tag)} of ${formatBdf(first)}`);
    mirror(own.firstStageTlb, real.firstStageTlb);
    mirror(own.firstStageWalks, real.firstStageWalks);
    mirror(own.secondStageTlb, real.secondStageTlb);
    mirror(own.secondStageWalks, real.secondStageWalks);
    mirror(own.interruptEntries, real.interruptEntries, ({ first }) => `interrupt index ${first}`);
  }

  answer(probe: Probe): { verdict: Verdict; entries: CachedEntry[] } {
    const verdict = this.run.run(probe);
    const entries = [...this.hits.values()];
    this.hits.clear();
    return { verdict, entries };
  }
}

/** Requests with the same words for their regime share a domain. */
export function regimeText({ type, did, first, second }: Regime): string {
  const tables = [first, second].flatMap((table) => (table ? hex(table.root) : []));
  return `${TYPE_NAMES[type]}, DID ${did}${tables.length > 0 ? `, table ${tables.join(' within ')}` : ''}`;
}

function holds(value: Cached): string {
  switch (value.kind) {
    case 'context':
      return value.regime ? regimeText(value.regime) : `PASID directory at ${hex(value.directory)}`;
    case 'regime':
      return regimeText(value);
    case 'table':
      return `table at ${hex(value.address)}`;
    case 'irte':
      return `vector ${hex(IRTE.V.get(value.words))}`;
    case 'fault':
      return `${value.condition.code}: ${value.condition.summary}`;
    case 'leaf': {
      const { output, read, write, writable, user } = value;
      if (!read && !write) return 'not present';
      return `${hex(output * PAGE_SIZE)}, ${rightsText(read, write && writable)}${user ? '' : ', supervisor only'}`;
    }
  }
}
