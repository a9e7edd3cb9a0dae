/** What a machine file can choose about an OMAP MMU. */
import * as z from 'zod';
import { flag, identifier, integer } from '../../devices/core/properties.js';
import { SUPPLY_PROPERTIES } from './blocks/dsp-system.js';
import { MMU_CONFIG } from './layouts/registers.js';

export const omapProperties = z.strictObject({
  dsp: identifier().optional().describe('the dsp-system of its DSP, whose gates it shares'),
  instance: integer(0, MMU_CONFIG.length - 1)
    .default(0)
    .describe("which of the DSP's MMUs it is: 0 for the core, 1 for EDMA"),
  companion: identifier().optional().describe("an MMU outside the DSP, for Linux to find first in a master's node"),
  busErrorBack: flag().default(false).describe('tells Linux to answer a fault with a bus error, and not to stall'),
  ...SUPPLY_PROPERTIES,
});

export type OmapProperties = z.output<typeof omapProperties>;
