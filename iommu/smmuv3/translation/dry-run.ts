/** A translation from the tables alone, which leaves no mark on caches, descriptors, counters or traces. */
import { Trace } from '../../../devices/core/trace.js';
import type { AnyLayout } from '../../../devices/core/layout.js';
import { TableReader, type Descriptor, type Provenance } from '../../common/descriptor.js';
import type { IommuContext } from '../../common/iommu.js';
import { Caches } from './caches.js';
import type { Environment } from './environment.js';
import type { Fault, Transaction } from './transaction.js';
import { Translator } from './translator.js';

export interface DryRun {
  /** The physical page, or the fault with the field that decided it. */
  readonly result: number | Fault;
  readonly provenance: Provenance;
}

class RecordingReader extends TableReader {
  readonly provenance: Descriptor[] = [];

  override read(name: string, layout: AnyLayout, address: number): Descriptor | undefined {
    const descriptor = super.read(name, layout, address);
    if (descriptor) this.provenance.push(descriptor);
    return descriptor;
  }

  override update(): 'done' {
    return 'done';
  }
}

export function dryRun(
  { id, seed, memory, clock }: IommuContext,
  { features, controls }: Environment,
  transaction: Transaction,
): DryRun {
  const owner = { id, seed, memory, clock, trace: new Trace(clock), cacheMode: 'off' } as const;
  const reader = new RecordingReader(owner);
  const caches = new Caches(owner, 0);
  const translator = new Translator({ features, controls, caches, reader, guestError: () => undefined });
  return { result: translator.translate(transaction), provenance: reader.provenance };
}
