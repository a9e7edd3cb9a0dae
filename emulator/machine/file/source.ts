/** A machine description as the user gave it, unchecked, with the means to say where each value came from. */
import type { z } from 'zod';
import { InputError } from '../../../devices/core/errors.js';
import { quote } from '../../../devices/core/properties.js';
import { suggest } from '../../../devices/core/suggest.js';

export type Path = readonly PropertyKey[];
export type Dictionary = Record<string, unknown>;

/** Names the place of a value for a message, such as `board.yaml:12:5: iommus[0].base` or `--set smmu0.base=1`. */
export type Locator = (path: Path) => string;

export interface MachineSource {
  readonly data: unknown;
  readonly locate: Locator;
  /** Where relative paths in the description start. */
  readonly folder: string;
}

const MAX_PROBLEMS = 10;

export function isDictionary(value: unknown): value is Dictionary {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export function formatPath(path: Path): string {
  const step = (key: PropertyKey): string => (/^[\w-]{1,60}$/.test(String(key)) ? String(key) : quote(String(key)));
  return path.map((key, index) => (typeof key === 'number' ? `[${key}]` : `${index ? '.' : ''}${step(key)}`)).join('');
}

/** The keys that a schema takes at a path, looking through defaults, optionals and transforms. */
export function keysOf(schema: z.ZodType, path: Path = []): string[] {
  return Object.keys(shapeOf(schema, path));
}

/** The schemas of those keys. */
export function shapeOf(schema: z.ZodType | undefined, path: Path = []): Record<string, z.ZodType> {
  if (!schema) return {};
  const {
    shape,
    element,
    innerType,
    in: input,
    out,
  } = schema.def as {
    shape?: Record<string, z.ZodType>;
  } & Partial<Record<'element' | 'innerType' | 'in' | 'out', z.ZodType>>;
  if (shape) return path.length === 0 ? shape : shapeOf(shape[String(path[0])], path.slice(1));
  if (element) return path.length === 0 ? {} : shapeOf(element, path.slice(1));
  return { ...shapeOf(innerType, path), ...shapeOf(input, path), ...shapeOf(out, path) };
}

const KINDS: Record<string, string> = { object: 'a mapping', record: 'a mapping', array: 'a list' };

/** Checks a value, or throws an InputError with a line for each problem. */
export function check<T>(schema: z.ZodType<T>, value: unknown, locate: Locator): T {
  const result = schema.safeParse(value, { reportInput: true, jitless: true });
  if (result.success) return result.data;
  const problems = result.error.issues.flatMap((issue) => {
    if (issue.code === 'unrecognized_keys') {
      const known = keysOf(schema, issue.path);
      return issue.keys
        .slice(0, MAX_PROBLEMS)
        .map((key) => `${locate([...issue.path, key])}: unknown field; ${suggest(key, known)}`);
    }
    if (issue.code !== 'invalid_type') return `${locate(issue.path)}: ${issue.message}`;
    const expected = KINDS[issue.expected] ?? `a ${issue.expected}`;
    const problem = issue.input === undefined ? 'is missing' : `expected ${expected}, not ${quote(issue.input)}`;
    return `${locate(issue.path)}: ${problem}`;
  });
  throw new InputError(problems.slice(0, MAX_PROBLEMS).join('\n'));
}

/** Runs a step, and puts a place in front of its complaint. */
export function at<T>(place: () => string, step: () => T): T {
  try {
    return step();
  } catch (error) {
    throw error instanceof InputError ? new InputError(`${place()}: ${error.message}`) : error;
  }
}
