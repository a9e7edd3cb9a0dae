/** Follows one access from its device to memory, and changes nothing. */
import * as z from 'zod';
import type { CachedTranslation } from '../../devices/core/ats.js';
import { addressOf, hex, offsetOf, PAGE_SIZE, pageOf, type Wide } from '../../devices/core/bits.js';
import { MAX_PASID, NO_PASID } from '../../devices/core/dma.js';
import { InputError } from '../../devices/core/errors.js';
import { flag, integer, parseWhole, scalar, text } from '../../devices/core/properties.js';
import type { CachedEntry, Outcome, Probe, Step, Walk } from '../../iommu/common/explanation.js';
import { check, formatPath } from './file/source.js';
import type { Machine } from './machine.js';
import type { DmaPath, DmaProbe } from './pci/path.js';
import { deviceOf } from './topology.js';

export interface Access {
  /** An id, `PF.vfN`, or a PCI address. */
  readonly device: string;
  readonly address: Wide | string;
  readonly write?: boolean;
  readonly pasid?: number;
  readonly privileged?: boolean;
  readonly execute?: boolean;
  /** Of an interrupt request, where it selects the entry. */
  readonly data?: number;
}

export interface Explanation extends Walk {
  device: string;
  address: string;
  write: boolean;
  pasid?: number;
  privileged?: true;
  execute?: true;
  /** Absent for a device in front of no IOMMU. */
  iommu?: string;
  streamId?: number;
  /** The virtual time at which this held. */
  time: number;
  /** What is at the physical address: `RAM`, another region's name, or `nothing`. */
  target?: string;
  /** What the IOMMU would do, where the access does not get that far. */
  iommuOutcome?: Outcome;
}

/** Where a device's requests arrive. */
export interface Stream {
  readonly iommu: string;
  readonly streamId: number;
}

export const addressSchema = scalar('an address of up to 64 bits, with 0x if it is in hex', (input) => {
  const value =
    typeof input === 'string' ? parseWhole(input) : Number.isSafeInteger(input) ? BigInt(input as number) : input;
  return typeof value === 'bigint' && value === BigInt.asUintN(64, value) ? value : undefined;
});

export const accessSchema = z.strictObject({
  device: text(64),
  address: addressSchema,
  write: flag().optional(),
  pasid: integer(0, MAX_PASID).optional(),
  privileged: flag().optional(),
  execute: flag().optional(),
  data: integer(0, 0xffff_ffff).optional(),
});

/** A device's id, and its stream if it has an IOMMU. */
export function findDevice(machine: Machine, name: string): { id: string; stream?: Stream } {
  const part = machine.parts.get(name);
  if (part && part.role !== 'device') throw new InputError(`${name} is a ${part.type}; name a device that does DMA`);
  const { id, iommu, streamId = 0 } = deviceOf(machine, name);
  return { id, stream: iommu === undefined ? undefined : { iommu, streamId } };
}

export function explainAccess(machine: Machine, access: Access): Explanation {
  const { device, ...request } = check(accessSchema, access, formatPath);
  const { id, stream } = findDevice(machine, device);
  const probe = probeOf(request);
  const path = machine.parts.get(id)?.platform ? undefined : machine.pci?.dmaPath(id, probe);
  const walk = stream && walkAt(machine, stream, probe);
  const fabric: Step[] = path ? [{ name: 'PCIe', fields: {}, steps: path.steps }] : [];
  const early = path?.outcome;
  const outcome = early ?? walk?.outcome ?? unguarded(id, probe);
  const fromDevice = path && !early ? deviceCache(path, probe, outcome) : undefined;
  const cachedOutcome = early ? undefined : (fromDevice?.cachedOutcome ?? walk?.cachedOutcome);
  return complete(machine, id, stream, probe, {
    outcome,
    steps: [...fabric, ...(walk?.steps ?? [])],
    caches: [...(fromDevice?.caches ?? []), ...(walk?.caches ?? [])],
    ...(cachedOutcome && { cachedOutcome }),
    ...(early && walk && { iommuOutcome: walk.outcome }),
  });
}

/** For a request that has reached its IOMMU. */
export function explainArrival(machine: Machine, device: string, stream: Stream, probe: DmaProbe): Explanation {
  return complete(machine, device, stream, probe, walkAt(machine, stream, probe));
}

export function probeOf(
  access: Omit<Access, 'device' | 'address'> & Pick<Probe, 'ats' | 'length'> & { address: bigint },
): DmaProbe {
  const { address, write = false, pasid = NO_PASID, privileged = false, execute = false, ats, data, length } = access;
  return { page: pageOf(address), offset: offsetOf(address), write, pasid, privileged, execute, ats, data, length };
}

function walkAt(machine: Machine, { iommu, streamId }: Stream, probe: DmaProbe): Walk {
  const walk = machine
    .iommu(iommu)
    .inspect()
    .explain({ ...probe, streamId });
  return { ...walk, steps: [{ name: iommu, fields: {}, steps: walk.steps }] };
}

function unguarded(device: string, { page, offset }: DmaProbe): Outcome {
  return { result: 'bypassed', physical: hex(addressOf(page, offset)), reason: `${device} is in front of no IOMMU.` };
}

/** What the function's own ATS cache holds, and what it would answer in place of `outcome`. */
function deviceCache(
  { translations, atsEnabled }: DmaPath,
  probe: DmaProbe,
  outcome: Outcome,
): Pick<Walk, 'caches' | 'cachedOutcome'> {
  const caches = translations.map(({ first, translation: { page, pages, read, write } }): CachedEntry => {
    const rights = [read && 'read', write && 'write'].filter(Boolean).join(' and ') || 'no access';
    return {
      cache: "the device's ATS cache",
      covers: `${hex(addressOf(first))} to ${hex(addressOf(first + pages - 1, PAGE_SIZE - 1))}`,
      holds: `${hex(addressOf(page))}, ${rights}`,
      changes: [],
    };
  });
  const grants = ({ privileged, translation }: CachedTranslation): boolean =>
    privileged === probe.privileged && !translation.untranslatedOnly && translation[probe.write ? 'write' : 'read'];
  const used = atsEnabled ? translations.find(grants) : undefined;
  const physical = used && hex(addressOf(used.translation.page + probe.page - used.first, probe.offset));
  if (physical === undefined || physical === outcome.physical) return { caches };
  const reason = "The device's ATS cache still has a translation, so it does not ask the IOMMU.";
  return { caches, cachedOutcome: { result: 'translated', physical, reason } };
}

function complete(
  machine: Machine,
  device: string,
  stream: Stream | undefined,
  { page, offset, write, pasid, privileged, execute }: DmaProbe,
  walk: Walk & Pick<Explanation, 'iommuOutcome'>,
): Explanation {
  const { physical } = walk.outcome;
  return {
    device,
    address: hex(addressOf(page, offset)),
    write,
    ...(pasid !== NO_PASID && { pasid }),
    ...(privileged && { privileged }),
    ...(execute && { execute }),
    ...stream,
    time: machine.clock.now,
    ...(physical !== undefined && { target: machine.memory.find(Number(physical))?.name ?? 'nothing' }),
    ...walk,
  };
}
