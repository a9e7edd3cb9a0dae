/** The `pci` key of a machine file, and the keys that place a device in the fabric. */
import * as z from 'zod';
import { GiB, MiB } from '../../../devices/core/bits.js';
import { choice, flag, identifier, integer, physicalAddress, scalar } from '../../../devices/core/properties.js';
import { parseDevfn } from '../../../devices/pci/bdf.js';
import { RID_COUNT } from '../../../devices/pci/id-map.js';
import { DMA_ALIAS_QUIRKS } from '../../../devices/pci/quirks.js';

const MAX_RANGES = 1024;

const rid = integer(0, RID_COUNT - 1);
const ridCount = integer(1, RID_COUNT);
const mappedId = integer(0, 2 ** 32 - 1);

function window(limit: number): z.ZodType<{ base: number; size: number }> {
  return z
    .strictObject({ base: physicalAddress(MiB), size: integer(MiB, limit, { multipleOf: MiB }) })
    .refine(({ base, size }) => base + size <= limit, `must end at or below ${limit / GiB} GiB`);
}

const iommuRange = z
  .strictObject({
    iommu: identifier(),
    rid: rid.optional().describe('The first requester ID; 0 unless given'),
    length: ridCount.optional().describe('All the rest unless given'),
    streamId: mappedId.optional().describe('What the first requester ID becomes; itself unless given'),
    scope: identifier().optional().describe('In place of a range: one device, or a bridge and all behind it'),
  })
  .refine(
    ({ scope, rid, length, streamId }) => scope === undefined || (rid ?? length ?? streamId) === undefined,
    'has a scope, so it takes no rid, length or streamId',
  );

const msiRange = z.strictObject({
  controller: identifier(),
  rid: rid.optional(),
  length: ridCount.optional(),
  deviceId: mappedId.optional(),
});

export const pciSection = z.strictObject({
  ecam: physicalAddress(MiB).describe('The address of configuration space, which takes 1 MiB for each bus'),
  buses: integer(1, 256).default(256),
  window: window(4 * GiB).describe('Memory space for BARs, below 4 GiB'),
  window64: window(2 ** 52)
    .optional()
    .describe('Memory space for prefetchable 64-bit BARs'),
  ats: flag().default(true).describe('The root complex supports ATS'),
  iommuMap: z.array(iommuRange).max(MAX_RANGES).optional().describe('Unless given, the first IOMMU serves all'),
  iommuMapMask: rid.default(RID_COUNT - 1),
  msiMap: z.array(msiRange).max(MAX_RANGES).optional(),
  msiMapMask: rid.default(RID_COUNT - 1),
  msiParent: identifier().optional().describe('The MSI controller without an msiMap; the first unless given'),
});

export type PciSection = z.infer<typeof pciSection>;

/** A file's integers arrive as bigints, and name that slot. Its `10.0` arrives as a number, and could mean 0x10. */
const devfn = scalar('a slot and function in hex, such as 3, 3.1 or "1f.0" (in quotes from slot 10 on)', (input) => {
  if (typeof input === 'bigint') return parseDevfn(input.toString(16));
  const isPlain = typeof input === 'number' && (input < 10 || !Number.isInteger(input));
  return isPlain || typeof input === 'string' ? parseDevfn(String(input)) : undefined;
});

export const pciPlacement = z.object({
  bus: identifier().optional().describe('The id of the bridge that it sits behind; unless given, pci: the root bus'),
  addr: devfn.optional().describe('The next free slot unless given'),
  acs: flag().optional().describe('It has the ACS capability: ports do unless told otherwise, endpoints do not'),
  express: flag().optional().describe('An endpoint is a PCI Express function, not a conventional one'),
  quirk: choice(...(Object.keys(DMA_ALIAS_QUIRKS) as (keyof typeof DMA_ALIAS_QUIRKS)[]))
    .optional()
    .describe("It has the IDs of a shipped device whose DMA carries another function's requester ID"),
  vfOffset: integer(1, RID_COUNT - 1)
    .optional()
    .describe('First VF Offset; the nearest free requester IDs unless given'),
  vfStride: integer(1, RID_COUNT - 1).optional(),
});

export type PciPlacement = z.infer<typeof pciPlacement>;
