/** Translations from the tables alone, which leave no mark on caches, descriptors, counters or traces. */
import type { AnyLayout } from '../../../devices/core/layout.js';
import { Trace } from '../../../devices/core/trace.js';
import type { Cache } from '../../common/cache.js';
import { TableReader, type Descriptor, type Provenance } from '../../common/descriptor.js';
import type { IommuContext } from '../../common/iommu.js';
import { Caches } from './caches.js';
import type { Environment } from './environment.js';
import type { StreamConfig } from './stream-config.js';
import { Transaction, type Fault } from './transaction.js';
import { Translator } from './translator.js';

export interface DryRun {
  /** The physical page, or the fault with the field that decided it. */
  readonly result: number | Fault;
  readonly provenance: Provenance;
}

class RecordingReader extends TableReader {
  provenance: Descriptor[] = [];

  override read(name: string, layout: AnyLayout, address: number): Descriptor | undefined {
    const descriptor = super.read(name, layout, address);
    if (descriptor) this.provenance.push(descriptor);
    return descriptor;
  }

  override update(): 'done' {
    return 'done';
  }
}

export class Bystander {
  private readonly reader: RecordingReader;
  private readonly caches: Caches;
  private readonly translator: Translator;

  constructor({ id, seed, memory, clock }: IommuContext, { features, controls }: Environment) {
    const owner = { id, seed, memory, clock, trace: new Trace(clock), cacheMode: 'off' } as const;
    this.reader = new RecordingReader(owner);
    this.caches = new Caches(owner, 0);
    this.translator = new Translator({ features, controls, caches: this.caches, reader: this.reader });
  }

  translate(transaction: Transaction): DryRun {
    const { translator, reads } = this.observe();
    return { result: translator.translate(transaction), provenance: reads };
  }

  findStream(streamId: number): StreamConfig | Fault {
    return this.observe().translator.findStream(new Transaction().begin('untranslated', streamId, -1, 0, false));
  }

  /** The translator, and the list to which it adds what it reads from now on. */
  observe(): { translator: Translator; reads: Provenance } {
    return { translator: this.translator, reads: (this.reader.provenance = []) };
  }

  /** Tells the observers of the real configuration caches what it reads, as if hardware had prefetched it. */
  reportTo(real: Caches): void {
    for (const name of ['streamTables', 'streams', 'contextTables', 'contexts'] as const) {
      const [own, other]: Cache<unknown>[] = [this.caches[name], real[name]];
      const ignore = (): void => undefined;
      own.observer = {
        filled: (entry) => other.observer?.filled(entry),
        used: ignore,
        invalidated: ignore,
        passedOver: ignore,
        synced: ignore,
        dropped: ignore,
        cleared: ignore,
      };
    }
  }
}
