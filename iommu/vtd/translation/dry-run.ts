/** The unit's own translation code, run so that it leaves no mark and shows its work. */
import { join64, PAGE_SIZE } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import type { AnyLayout } from '../../../devices/core/layout.js';
import { TableReader, type Descriptor, type Provenance } from '../../common/descriptor.js';
import type { Probe } from '../../common/explanation.js';
import { InterruptRemapper } from '../interrupts/remapper.js';
import { isInterruptPage } from '../layouts/interrupts.js';
import { GSTS } from '../layouts/registers.js';
import type { Parts } from '../parts.js';
import { detachedEnvironment, quietContext } from './environment.js';
import { Translator } from './translator.js';
import { fault, type NestedAccess, type Environment, type Fault, type Leaf } from './types.js';

/** An entry as it is in memory. It has no words if it cannot be read. */
export interface Read extends Omit<Descriptor, 'words' | 'time'> {
  readonly words: Uint32Array | undefined;
  /** What the translation got, and may have set flags in. */
  readonly descriptor: Descriptor | undefined;
}

export type Verdict =
  | Leaf
  | Fault
  | { readonly kind: 'off' }
  /** `message` is what reaches the CPUs, which for a posted interrupt may be nothing. */
  | { readonly kind: 'remapped'; readonly message: number[] | undefined }
  /** An interrupt goes on as it came, because of this bit of GSTS. */
  | { readonly kind: 'compatibility'; readonly field: 'IRES' | 'CFIS' };

/** Keeps to itself the flags that a walk sets. */
class RecordingReader extends TableReader {
  events: (Read | NestedAccess)[] = [];
  /** By address. */
  readonly updates = new Map<number, Uint32Array>();

  constructor(private readonly parts: Parts) {
    super(quietContext(parts));
  }

  override read(name: string, layout: AnyLayout, address: number): Descriptor | undefined {
    const descriptor = super.read(name, layout, address);
    this.events.push({ name, layout, address, words: descriptor?.words.slice(), descriptor });
    // A nested walk may come to one entry several times.
    descriptor?.words.set(this.updates.get(address) ?? []);
    return descriptor;
  }

  override update({ address, words }: Descriptor, replacement: Uint32Array): 'done' | 'changed' | 'abort' {
    if (this.parts.context.memory.find(address, words.byteLength)?.ram?.readOnly) return 'abort';
    const [low, high] = this.updates.get(address) ?? words;
    if (join64(low, high) !== join64(words[0], words[1])) return 'changed';
    words.set(replacement);
    this.updates.set(address, replacement);
    return 'done';
  }
}

/** Its caches are off, unless they are made mirrors. What it has found holds until its next run. */
export class DryRun {
  readonly environment: Environment;
  readonly translator: Translator;
  readonly reader: RecordingReader;
  private readonly remapper: InterruptRemapper;
  private message: number[] | undefined;

  constructor(private readonly parts: Parts) {
    const reader = (this.reader = new RecordingReader(parts));
    const onNestedAccess = (nested: NestedAccess): unknown => reader.events.push(nested);
    this.environment = { ...detachedEnvironment(parts), reader, flags: 'set', onNestedAccess };
    this.translator = new Translator(this.environment, parts.root);
    this.remapper = new InterruptRemapper(
      this.environment,
      {
        compareAndSwap: (address) => (parts.context.memory.find(address, 8)?.ram?.readOnly ? 'abort' : 'done'),
        message: (address, data) => Boolean((this.message = [address, data])),
      },
      parts.interruptTable,
    );
  }

  /** An untranslated request. */
  run(probe: Probe): Verdict {
    this.forget();
    if (isInterrupt(probe)) return this.interrupt(probe);
    if (!this.parts.registers.isSet(GSTS.TES)) return { kind: 'off' };
    return this.translator.translate(probe, probe.write, 'untranslated');
  }

  /** Before a direct call of the translator. */
  forget(): void {
    this.reader.events = [];
    this.reader.updates.clear();
  }

  /** The descriptors behind the verdict on this probe, from memory or from a cache. */
  provenance(probe: Probe): Provenance {
    if (!isInterrupt(probe)) return this.translator.provenance;
    const fresh = this.reader.events.flatMap((event) => ('descriptor' in event && event.descriptor) || []);
    return [...(this.remapper.entry?.provenance ?? []), ...fresh.filter(({ name }) => name !== 'IRTE')];
  }

  /** The walk for setting a first-stage flag in which these words were read, if they were. */
  flagsWalkOf(words: Uint32Array): NestedAccess | undefined {
    let walk: NestedAccess | undefined;
    for (const event of this.reader.events) {
      if ('purpose' in event) walk = event.purpose === 'flags' ? event : undefined;
      else if (event.descriptor?.words === words) return walk;
    }
    return undefined;
  }

  private interrupt({ streamId, page, offset, write, data = 0, length = 4 }: Probe): Verdict {
    const { registers } = this.parts;
    this.message = this.remapper.entry = undefined;
    if (!write || length !== 4 || offset % 4 !== 0) return fault('IR.29', 'Range');
    if (!registers.isSet(GSTS.IRES)) return { kind: 'compatibility', field: 'IRES' };
    const outcome = this.remapper.remap(streamId, page * PAGE_SIZE + offset, data, registers.isSet(GSTS.CFIS));
    if (outcome === 'compatibility') return { kind: outcome, field: 'CFIS' };
    return outcome === 'delivered' ? { kind: 'remapped', message: this.message } : outcome.fault;
  }
}

export function isInterrupt({ page, pasid }: Probe): boolean {
  return pasid === NO_PASID && isInterruptPage(page);
}
