/** For the project's own tests: a short run in which every kind of event happens. */
import type { Machine } from '../../machine/machine.js';
import { TraceDecoder } from '../../trace/decode.js';
import type { TraceRecord } from '../../trace/records.js';
import { Host } from '../host.js';

export const MAPPED = 0x10000;
export const UNMAPPED = 0x20000;
export const FORGOTTEN = 0x30000;

/** A DMA works, one faults, and then a page is unmapped behind the driver's back, which the sanitizer finds. */
export async function eventfulRun(machine: Machine, id?: string): Promise<void> {
  const host = new Host(machine);
  const device = host.testDevice(id);
  const domain = host.attachNewDomain(device);
  const page = domain.map({ iova: MAPPED, size: 4096 });
  domain.map({ iova: FORGOTTEN, size: 4096 });
  await device.fill(MAPPED, 0xab, 64);
  await device.fill(UNMAPPED, 0xcd, 64).catch(() => undefined);
  domain.unmap(page);

  let leaf = 0;
  const walks = machine.trace.walk.events.subscribe(({ physical }) => (leaf = physical));
  await device.fill(FORGOTTEN, 0xef, 64);
  walks.unsubscribe();
  machine.memory.write(leaf, 4, 0);
  machine.checkpoint();
  machine.memory.write(Number(machine.describe().iommus[0].base) + 0xff0, 4, 1);
}

export function decodeAll(bytes: Uint8Array): TraceRecord[] {
  const decoder = new TraceDecoder('x.trace');
  const records = [...decoder.push(bytes)];
  const cut = decoder.finish();
  return cut ? [...records, cut] : records;
}
