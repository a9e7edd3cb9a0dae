import type * as z from 'zod';
import type { JsonObject } from '../../../devices/core/component.js';
import { HostError } from '../errno.js';

/** Checks choices that a user gave, and refuses the first wrong one with EINVAL. */
export function parseChoices<T>(schema: z.ZodType<T>, choices: JsonObject | undefined, what: string): T {
  const result = schema.safeParse(choices ?? {});
  if (result.success) return result.data;
  const [{ path, message }] = result.error.issues;
  throw new HostError('EINVAL', [what, ...path, message].join(': '));
}
