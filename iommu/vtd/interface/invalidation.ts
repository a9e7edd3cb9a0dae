/** The two invalidations that both the registers and the queue can ask for. */
import { extract, hex, PAGE_SHIFT, pow2 } from '../../../devices/core/bits.js';
import { CCMD, GSTS, IOTLB, IVA, TTM } from '../layouts/registers.js';
import type { Parts } from '../parts.js';
import type { PageRange } from '../translation/caches.js';

export interface ContextInvalidation {
  readonly granularity: number;
  readonly did: number;
  readonly sid: number;
  readonly functionMask: number;
}

export interface IotlbInvalidation extends PageRange {
  readonly granularity: number;
  readonly did: number;
}

/** Returns the granularity at which it was done, or 0 for an incorrect request. */
export function invalidateContexts(parts: Parts, cause: string, request: ContextInvalidation): number {
  const granularity = CCMD.CIRG.nameOf(request.granularity);
  if (!granularity) return 0;
  // A scalable-mode context entry has no domain ID, so the request's is ignored (§6.5.2.1).
  const anyDomain = granularity === 'global' || parts.root.mode !== TTM.legacy;
  const did = anyDomain ? undefined : domainOf(parts, request.did);
  parts.caches.invalidateContexts(cause, did, granularity === 'device' ? request : undefined);
  parts.counts.contextInvalidations++;
  return request.granularity;
}

/** Returns the granularity at which it was done, or 0 for an incorrect request. */
export function invalidateIotlb(parts: Parts, cause: string, request: IotlbInvalidation): number {
  const { caches, counts, features } = parts;
  let granularity = IOTLB.IIRG.nameOf(request.granularity);
  if (granularity === 'page' && !features.pageInvalidation) granularity = 'domain';
  if (!granularity || (granularity === 'page' && request.mask > features.maxAddressMask)) return 0;
  if (granularity === 'page') {
    checkAlignment(parts, cause, request);
    const page = extract(request.page, 0, features.addressBits - PAGE_SHIFT);
    caches.invalidateIotlb(cause, domainOf(parts, request.did), {
      page,
      mask: request.mask,
      leafOnly: request.leafOnly,
    });
  } else {
    caches.invalidateIotlb(cause, granularity === 'domain' ? domainOf(parts, request.did) : undefined);
  }
  counts.iotlbInvalidations++;
  return IOTLB.IIRG.values[granularity];
}

/** The bits of a domain ID that the unit does not implement are ignored. */
export function domainOf({ features }: Parts, did: number): number {
  return did % features.domainIds;
}

export function checkAlignment({ remark }: Parts, cause: string, { page, mask }: PageRange): void {
  if (page % pow2(mask) !== 0) remark(`${cause}: page ${hex(page)} is not aligned to the address mask ${mask}`);
}

/** Register-based invalidation (§6.5.1). A command is complete when its write returns. */
export function connectInvalidationRegisters(parts: Parts): void {
  const { registers, features, root, caches, counts, violate } = parts;

  const run = (name: string, invalidate: () => number): number => {
    let refusal: string | undefined;
    if (features.version >= 6) refusal = 'from version 6 on';
    else if (root.mode !== TTM.legacy) refusal = 'outside legacy mode';
    else if (registers.isSet(GSTS.QIES)) refusal = 'while the invalidation queue is enabled';
    const done = refusal ? 0 : invalidate();
    if (done === 0) {
      const message = `an invalidation through ${name} is ignored ${refusal ?? 'for its granularity or mask'}`;
      violate(refusal ? 'register-sequence' : 'reserved-value', '§6.5.1', message);
    } else {
      counts.registerInvalidations++;
      caches.sync();
    }
    return done;
  };

  registers.onWrite(CCMD, () => {
    if (!registers.isSet(CCMD.ICC)) return;
    const request = {
      granularity: registers.get(CCMD.CIRG),
      did: registers.get(CCMD.DID),
      sid: registers.get(CCMD.SID),
      functionMask: registers.get(CCMD.FM),
    };
    const done = run('CCMD', () => invalidateContexts(parts, 'CCMD', request));
    registers.set(CCMD.CAIG, done);
    registers.set(CCMD.ICC, 0);
  });

  registers.onWrite(IOTLB, () => {
    if (!registers.isSet(IOTLB.IVT)) return;
    const request = {
      granularity: registers.get(IOTLB.IIRG),
      did: registers.get(IOTLB.DID),
      page: registers.get(IVA.ADDR),
      mask: registers.get(IVA.AM),
      leafOnly: registers.isSet(IVA.IH),
    };
    const done = run('IOTLB', () => invalidateIotlb(parts, 'IOTLB', request));
    registers.set(IOTLB.IAIG, done);
    registers.set(IOTLB.IVT, 0);
  });
}
