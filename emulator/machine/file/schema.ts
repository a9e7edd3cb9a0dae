/** The schema of a machine file. The type of each component checks its own properties. */
import * as z from 'zod';
import { MiB, PAGE_SIZE } from '../../../devices/core/bits.js';
import {
  choice,
  flag,
  identifier,
  integer,
  list,
  physicalAddress,
  quote,
  text,
} from '../../../devices/core/properties.js';
import { CACHE_MODES } from '../../../iommu/common/cache.js';
import { CPUS } from '../platform/platform.js';
import { PLATFORM_TYPES } from '../platform/registry.js';
import { pciSection } from './pci-schema.js';

export const FORMAT_VERSION = 1;
export const MAX_DEVICES = 4096;

/** Checked before all else, since a newer file may differ anywhere. */
export function versionSchemaOf(current: number): z.ZodType<Record<string, unknown>> {
  return z.looseObject({
    version: z.unknown().superRefine((version, context) => {
      if (['bigint', 'number', 'string'].includes(typeof version) && Number(version) === current) return;
      const message =
        version === undefined
          ? `is missing; write "version: ${current}"`
          : `this release reads version ${current}, not ${quote(version)}`;
      context.addIssue({ code: 'custom', message });
    }),
  });
}

export const versionSchema = versionSchemaOf(FORMAT_VERSION);

const range = z.strictObject({
  base: physicalAddress(PAGE_SIZE),
  size: integer(PAGE_SIZE, 2 ** 20 * MiB, { multipleOf: PAGE_SIZE }),
});

const entries = (max: number): z.ZodDefault<z.ZodType<Record<string, unknown>[]>> =>
  z.array(z.looseObject({})).max(max).default([]);

/** One boot of `iommulab linux --thorough`. */
const variant = z.strictObject({
  name: text(80),
  set: z.record(z.string(), z.unknown()).default({}),
  append: text().default(''),
  caches: choice(...CACHE_MODES).optional(),
  cpus: integer(1, 8).optional(),
  el2: flag().default(false).describe('An arm64 kernel starts at EL2, as on servers, and so uses the EL2 regime'),
  /** Bundled guest tests that it leaves out, by the start of their paths. No board has any. */
  without: list(text(256)).default([]),
});

const linux = z.strictObject({
  modules: list(text(256)).default([]),
  append: text().default(''),
  qemuCpu: text(256).optional(),
  extraDevices: entries(MAX_DEVICES),
  testDevices: entries(MAX_DEVICES),
  variants: z.array(variant).max(64).default([]),
});

export const machineSchema = z.strictObject({
  $schema: text().optional(),
  version: z.unknown(),
  name: identifier(),
  summary: text(200).default(''),
  cpu: choice(...CPUS),
  modules: list(text(), 64).default([]),
  ram: z.array(range).min(1, 'needs at least one range').max(16),
  msiControllers: z
    .array(z.strictObject({ id: identifier(), base: physicalAddress(PAGE_SIZE) }))
    .max(8)
    .optional(),
  blocks: entries(256),
  iommus: entries(64),
  pci: pciSection.optional(),
  platform: z
    .strictObject({
      type: choice(...PLATFORM_TYPES)
        .optional()
        .describe("Its firmware, interrupts and memory map; the CPU's default unless given"),
      window: range.optional(),
    })
    .optional(),
  devices: entries(MAX_DEVICES),
  defaultDevices: entries(MAX_DEVICES),
  linux: linux.prefault({}),
});

export type MachineFile = z.output<typeof machineSchema>;
export type Range = z.output<typeof range>;

/** The keys that the machine reads from an entry. The rest are the type's properties. */
export const ENTRY_KEYS = {
  any: z.object({ id: identifier(), type: text(64) }),
  fixed: z.object({ base: physicalAddress(4) }),
  device: z.object({ keepState: flag().default(false) }),
  platformDevice: z.object({
    bus: choice('platform').optional(),
    base: physicalAddress(PAGE_SIZE).optional(),
    /** `none` leaves the device in front of no IOMMU. */
    iommu: identifier().optional(),
  }),
};
