import { pageOf } from '../../devices/core/bits.js';
import type { DeviceAccess, Served, Trace, TraceDetails } from '../../devices/core/trace.js';
import type { Finding, Sanitizer } from '../../iommu/common/sanitizer.js';

/** So many records wait for a finding's names at most. */
const MAX_HELD = 100_000;

type Named = Pick<TraceDetails['finding'], 'message' | 'details'>;

/** By an event's `details`: what it will say once its places have names, or nothing if it folds into an earlier one. */
const drafts = new WeakMap<object, Promise<Named | undefined>>();

function wordsOf(finding: Finding): Named {
  const others = ['rule', 'iommu', 'message', 'device', 'address', 'time', 'count'];
  const details = Object.entries(finding).filter(([key, value]) => value !== undefined && !others.includes(key));
  return { message: finding.message, details: Object.fromEntries(details) };
}

/** Makes each new finding an event, in its place among the others. */
export function traceFindings(sanitizer: Sanitizer, trace: Trace): void {
  sanitizer.drafts.subscribe(({ finding, stands }) => {
    const { rule, iommu, device: named, address: written } = finding;
    const device = typeof named === 'string' ? named : undefined;
    const address = typeof written === 'string' && /^0x[\da-f]{1,16}$/.test(written) ? BigInt(written) : undefined;
    const words = wordsOf(finding);
    if (stands) {
      drafts.set(
        words.details,
        stands.then((yes) => (yes ? wordsOf(finding) : undefined)),
      );
    }
    trace.finding.emit(iommu, {
      ...(device !== undefined && { device }),
      ...accessBehind(trace.served, device, address),
      ...(address !== undefined && { address }),
      rule,
      ...words,
    });
  });
}

/**
 * Passes records on in their order, with the stacks in each finding. A finding is an event at once, while its walk can
 * still be explained, and gets its stacks a little later: it waits here for them, and all that follows it waits too.
 */
export class NamedInOrder<Item extends { readonly kind: string }> {
  private held: { item: Item | undefined; waits: boolean }[] = [];

  constructor(private readonly pass: (item: Item) => void) {}

  add(item: Item): void {
    const draft = item.kind === 'finding' && 'details' in item ? drafts.get(item.details as object) : undefined;
    if (!draft && this.held.length === 0) return this.pass(item);
    const entry = { item: item as Item | undefined, waits: draft !== undefined };
    if (this.held.push(entry) > MAX_HELD) this.flush();
    void draft?.then((named) => {
      Object.assign(entry, { item: named && { ...item, ...named }, waits: false });
      const waiting = this.held.findIndex(({ waits }) => waits);
      this.flush(waiting < 0 ? Infinity : waiting);
    });
  }

  /** Passes on what is held, with or without names. */
  flush(count = Infinity): void {
    for (const { item } of this.held.splice(0, count)) if (item) this.pass(item);
  }
}

/** One request may bring to light what is wrong with another device or page. */
function accessBehind(
  served: Served | undefined,
  device: string | undefined,
  address: bigint | undefined,
): DeviceAccess | undefined {
  if (!served || (device ?? served.device) !== served.device) return undefined;
  const access = served.access();
  return pageOf(address ?? access.address) === pageOf(access.address) ? access : undefined;
}
