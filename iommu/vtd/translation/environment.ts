/** Puts together what a unit's parts work with. */
import type { RegisterFile } from '../../../devices/core/register-file.js';
import { zeroCounts } from '../../common/counters.js';
import { TableReader } from '../../common/descriptor.js';
import { FallibleReader } from '../../common/fallible-reader.js';
import type { IommuContext } from '../../common/iommu.js';
import { untraced } from '../../common/tracing.js';
import { Auditor } from '../../sanitizer/auditor.js';
import { COUNTERS } from '../counters.js';
import { TTM } from '../layouts/registers.js';
import type { Parts } from '../parts.js';
import type { Features } from '../properties.js';
import { Caches } from './caches.js';
import type { Environment } from './types.js';

export function createParts(context: IommuContext, features: Features, registers: RegisterFile): Parts {
  const auditor = new Auditor(context, registers);
  return {
    context,
    features,
    registers,
    auditor,
    reader: new FallibleReader(context),
    caches: new Caches(context, features.cachingMode),
    counts: zeroCounts(COUNTERS),
    flags: 'set',
    root: { address: 0, mode: TTM.legacy },
    interruptTable: { address: 0, entries: 2, x2apic: false },
    link: undefined,
    audit: undefined,
    violate: auditor.citing('VT-d', /0x[\da-f]+|\d+/g),
    remark: (message) => context.trace.guestError(context.id, message),
  };
}

/** For caches that are off, and for readers that no trace shows. */
export function quietContext({ context }: Parts): IommuContext {
  return { ...untraced(context), cacheMode: 'off' };
}

/** Reads the same memory with no caches, and leaves no mark: not in memory, the counters or the trace. */
export function detachedEnvironment(parts: Parts): Environment {
  const { features } = parts;
  const quiet = quietContext(parts);
  const caches = new Caches(quiet, features.cachingMode);
  return { features, reader: new TableReader(quiet), caches, counts: zeroCounts(COUNTERS), flags: 'pretend' };
}
