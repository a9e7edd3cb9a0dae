/** How findings and explanations name what the caches are keyed by. */
import { addressOf, hex, PAGE_COUNT } from '../../devices/core/bits.js';
import { SUBSTREAMS, WORLD, type TlbTagField } from './translation/caches.js';
import { canonicalPage } from './translation/translator.js';

export function addressName(page: number): string {
  return hex(addressOf(Math.min(canonicalPage(page), PAGE_COUNT - 1)));
}

export function spaceName(stage: 1 | 2, { world, global, asid, vmid }: Readonly<Record<TlbTagField, number>>): string {
  if (stage === 2) return `VMID ${vmid}`;
  if (world === WORLD.EL2) return 'the EL2 regime';
  const owner = world === WORLD.E2H ? ' at EL2' : vmid === 0 ? '' : ` of VMID ${vmid}`;
  return `${global ? 'the global pages' : `ASID ${asid}`}${owner}`;
}

export function streamName(streamId: number): string {
  return `StreamID ${hex(streamId)}`;
}

export function contextName(key: number): string {
  return `${streamName(Math.floor(key / SUBSTREAMS))}, SubstreamID ${hex(key % SUBSTREAMS)}`;
}
