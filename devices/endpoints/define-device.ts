/** How a user declares a device type of their own, with no need to know the schema library. */
import * as z from 'zod';
import { choice, flag, integer, text } from '../core/properties.js';
import type { DeviceType } from './device-type.js';

/** Schemas for a device's properties. Each has `.default(value)` and `.optional()`. */
export const property = { integer, flag, choice, text };

type Values<Shape extends z.ZodRawShape> = z.output<z.ZodObject<Shape>>;

export interface DeviceDefinition<Shape extends z.ZodRawShape> extends Pick<
  DeviceType<Values<Shape>>,
  'name' | 'pci' | 'platform'
> {
  readonly summary?: string;
  readonly properties?: Shape;
}

export function defineDevice<Shape extends z.ZodRawShape>(
  definition: DeviceDefinition<Shape>,
): DeviceType<Values<Shape>> {
  const { summary = '', properties = {} as Shape } = definition;
  return { ...definition, summary, properties: z.strictObject(properties) };
}
