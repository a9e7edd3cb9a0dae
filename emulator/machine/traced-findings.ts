import { pageOf } from '../../devices/core/bits.js';
import type { DeviceAccess, Served, Trace } from '../../devices/core/trace.js';
import type { Sanitizer } from '../../iommu/common/sanitizer.js';

/** Makes each new finding an event, in its place among the others. */
export function traceFindings(sanitizer: Sanitizer, trace: Trace): void {
  sanitizer.events.subscribe(({ rule, iommu, message, device: named, address: written, ...others }) => {
    const device = typeof named === 'string' ? named : undefined;
    const address = typeof written === 'string' && /^0x[\da-f]{1,16}$/.test(written) ? BigInt(written) : undefined;
    const details = Object.entries(others).filter(
      ([key, value]) => value !== undefined && key !== 'time' && key !== 'count',
    );
    trace.finding.emit(iommu, {
      ...(device !== undefined && { device }),
      ...accessBehind(trace.served, device, address),
      ...(address !== undefined && { address }),
      rule,
      message,
      details: Object.fromEntries(details),
    });
  });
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
