/** From an interrupt index to its IRTE (VT-d 4.1, §5.1.4). */
import { IRTE, maskedFunctionBits, POSTED_IRTE } from '../layouts/interrupts.js';
import { firstTrue, strayBit } from '../translation/entries.js';
import { fault, type Environment, type Fault, type Found } from '../translation/types.js';

/** IRTA, as the last SIRTP command took it. */
export interface InterruptTable {
  address: number;
  entries: number;
  x2apic: boolean;
}

export interface InterruptEntry {
  readonly kind: 'irte';
  readonly words: Uint32Array;
  readonly fpd: boolean;
  /** A reserved field that is set. The source is checked first, so the entry is not simply a fault. */
  readonly reserved: string | undefined;
}

export function findInterruptEntry(
  environment: Environment,
  table: InterruptTable,
  index: number,
): Found<InterruptEntry> {
  if (index >= table.entries || table.address + index * IRTE.bytes >= environment.features.addressLimit) {
    return { value: fault('IR.21', 'IRTA.S'), provenance: [] };
  }
  return environment.caches.interruptEntries.lookup(0, index) ?? loadInterruptEntry(environment, table, index);
}

export function loadInterruptEntry(
  { caches, features, reader }: Environment,
  table: InterruptTable,
  index: number,
): Found<InterruptEntry> {
  const read = reader.read('IRTE', IRTE, table.address + index * IRTE.bytes);
  if (!read) return { value: fault('IR.23', 'IRTA.IRTA'), provenance: [] };
  const { words } = read;
  const posted = IRTE.IM.isSet(words);
  const provenance = [posted ? { ...read, layout: POSTED_IRTE } : read];
  const fpd = IRTE.FPD.isSet(words);
  const reserved =
    strayBit(provenance[0].layout, words) ??
    firstTrue({
      IM: posted && !features.postedInterrupts,
      SVT: !IRTE.SVT.nameOf(IRTE.SVT.get(words)),
      DLM: !posted && !IRTE.DLM.nameOf(IRTE.DLM.get(words)),
      DST: !posted && apicIdOf(IRTE.DST.get(words), table) === undefined,
    });
  const value: InterruptEntry | Fault = IRTE.P.isSet(words)
    ? { kind: 'irte', words, fpd, reserved }
    : fault('IR.22', 'P', fpd);
  const sound = value.kind === 'irte' && !reserved;
  return sound || features.cachingMode
    ? caches.interruptEntries.fill(0, index, 1, value, provenance)
    : { value, provenance };
}

/** The ID in a DST or NDST field, or undefined if a reserved bit is set. An xAPIC ID is its second byte. */
export function apicIdOf(destination: number, { x2apic }: InterruptTable): number | undefined {
  if (x2apic) return destination;
  return (destination & ~0xff00) === 0 ? destination >>> 8 : undefined;
}

export function acceptsSource({ words }: InterruptEntry, requester: number): boolean {
  const sid = IRTE.SID.get(words);
  const bus = requester >> 8;
  switch (IRTE.SVT.nameOf(IRTE.SVT.get(words))) {
    case 'requester':
      return ((sid ^ requester) & ~maskedFunctionBits(IRTE.SQ.get(words))) === 0;
    case 'busRange':
      return bus >= sid >> 8 && bus <= (sid & 0xff);
    default:
      return true;
  }
}
