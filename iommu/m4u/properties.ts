/** What a machine file can choose about an M4U. */
import * as z from 'zod';
import { MICROSECOND, SECOND } from '../../devices/core/clock.js';
import { identifier, integer, list } from '../../devices/core/properties.js';
import { SUPPLY_PROPERTIES } from './blocks/smi.js';
import { MAX_LARBS } from './layouts/registers.js';
import { socName } from './layouts/socs.js';

export const m4uProperties = z.strictObject({
  soc: socName,
  larbs: list(identifier(), MAX_LARBS).describe('its local arbiters'),
  infracfg: identifier().optional().describe('where 4GB mode is set, on a SoC that has it'),
  rangeFlushTime: integer(1, SECOND)
    .default(2 * MICROSECOND)
    .describe('how long a range flush takes, in nanoseconds'),
  ...SUPPLY_PROPERTIES,
});

export type M4uProperties = z.output<typeof m4uProperties>;
