/** Reads lists of known faults of Linux, which docs/known-faults.md describes, and refuses entries that are too wide. */
import * as z from 'zod';
import { hex, MiB } from '../../../devices/core/bits.js';
import { InputError } from '../../../devices/core/errors.js';
import { choice, flag, integer, quote, scalar, text } from '../../../devices/core/properties.js';
import { suggest } from '../../../devices/core/suggest.js';
import { RULE_NAMES } from '../../../iommu/sanitizer/rules.js';
import { versionSchemaOf } from '../../machine/file/schema.js';
import { check, formatPath, type Locator, shapeOf } from '../../machine/file/source.js';
import { parseYaml } from '../../machine/file/yaml.js';
import { IOMMU_TYPES } from '../../machine/registry.js';
import { packagePath } from '../../util/paths.js';
import { readTextFile } from '../../util/text-file.js';
import { CHECKERS } from './checkers.js';
import { parseVersionRange } from './kernel-versions.js';
import { Pattern } from './pattern.js';

export const BUNDLED_LIST = packagePath('emulator/linux/verdict/known-faults.yaml');
const FORMAT_VERSION = 1;
const MAX_FILE_BYTES = 1 * MiB;
const MAX_FAULTS = 1000;
const MAX_ITEMS = 64;
const MIN_PATTERN_LENGTH = 12;

/** One value, or a list of them. */
function some<T>(item: z.ZodType<T>): z.ZodType<T[]> {
  const items = z.array(item).min(1, 'is an empty list').max(MAX_ITEMS, `has more than ${MAX_ITEMS} items`);
  return z.preprocess((input) => (Array.isArray(input) ? input : [input]), items);
}

function matching(expected: string, form: RegExp): z.ZodType<string> {
  return scalar(expected, (input) => (typeof input === 'string' && form.test(input.trim()) ? input.trim() : undefined));
}

function prose(maxLength: number): z.ZodType<string> {
  return text(maxLength)
    .transform((value) => value.trim().replace(/\s+/g, ' '))
    .refine((value) => value !== '', 'is empty');
}

const pattern = text(1000)
  .transform((value) => new Pattern(value))
  .refine(
    ({ length }) => length >= MIN_PATTERN_LENGTH,
    `is too wide; a pattern needs ${MIN_PATTERN_LENGTH} characters beside spaces and "*"`,
  );

/** YAML reads a bare 6.10 as the number 6.1, so numbers are refused. */
const versions = scalar('versions such as 6.12.x, "6.12.5 to 6.12.117", "6.12 to 7.3" or "7.3 or later"', (input) =>
  typeof input === 'string' ? parseVersionRange(input) : undefined,
);

const faultSchema = z.strictObject({
  id: matching('a name of up to 80 letters, digits, "-" and "_"', /^[\w-]{1,80}$/),
  account: prose(2000),
  place: prose(300),
  kernels: some(versions),
  iommu: choice(...IOMMU_TYPES.map(({ name }) => name)).optional(),
  properties: z.record(z.string(), z.unknown()).optional(),
  arguments: some(matching('one kernel argument', /^\S{1,200}$/)).optional(),
  checker: choice(...CHECKERS).optional(),
  tests: some(prose(300)).optional(),
  stack: z
    .strictObject({
      function: some(matching('the name of a function', /^[A-Za-z_]\w{0,200}$/)),
      file: matching("a file's path from the top of the kernel's tree", /^\w[\w./-]{0,200}\.\w+$/).optional(),
    })
    .optional(),
  intermittent: flag().default(false),
  rule: choice(...RULE_NAMES).optional(),
  message: pattern.optional(),
  count: integer(1, 2 ** 32).optional(),
  failure: some(pattern).optional(),
  log: some(pattern).optional(),
  report: some(pattern).optional(),
});

const listSchema = z.strictObject({
  version: z.unknown(),
  faults: z.array(faultSchema).max(MAX_FAULTS, `has more than ${MAX_FAULTS} entries`),
});

type Entry = z.output<typeof faultSchema>;

export interface KnownFault extends Readonly<Entry> {
  /** The file and line of its entry. */
  readonly origin: string;
}

/** Why an entry could excuse a fault other than its own, or says something that would have no effect. */
function flawOf(entry: Entry): string | undefined {
  const { rule, message, count, failure, log, report, iommu, properties, tests, stack } = entry;
  const tooWide = (what: string, needs: string): string => `is too wide; with ${what} it needs ${needs}`;
  if (!rule && (message || count)) return `has "${message ? 'message' : 'count'}", which goes with "rule"`;
  if (!(rule || failure || log || report)) return 'excuses nothing; it needs "rule", "failure", "log" or "report"';
  if (rule && !message) return tooWide('"rule"', '"message", a part of the finding\'s message');
  if (rule && !iommu) return tooWide('"rule"', '"iommu", the type of the IOMMU');
  if (rule && !tests && !stack) return tooWide('"rule"', '"tests" or "stack"');
  if ((failure || log) && !tests) return tooWide(failure ? '"failure"' : '"log"', '"tests"');
  if (report && !stack) return tooWide('"report"', '"stack", with a function of the backtrace');
  if (stack && !rule && !report) return 'has "stack", which goes with "rule" or "report"';
  if (properties && !iommu) return 'has "properties", which go with "iommu"';
  return undefined;
}

/** Each value as `describe --json` gives it. */
function checkedProperties({ iommu, properties }: Entry, locate: Locator): Entry['properties'] {
  if (iommu === undefined || properties === undefined) return undefined;
  const schemas = shapeOf(IOMMU_TYPES.find(({ name }) => name === iommu)?.properties);
  const checked = Object.entries(properties).map(([key, value]) => {
    if (!Object.hasOwn(schemas, key)) {
      throw new InputError(`${locate([key])}: ${iommu} has no such property; ${suggest(key, Object.keys(schemas))}`);
    }
    return [key, check(schemas[key], value, (path) => locate([key, ...path]))];
  });
  const plain = JSON.stringify(Object.fromEntries(checked), (_, value: unknown) =>
    typeof value === 'bigint' ? hex(value) : value,
  );
  return JSON.parse(plain) as Entry['properties'];
}

export function parseKnownFaults(source: string, shownAs: string): KnownFault[] {
  const { data, place } = parseYaml(source, shownAs);
  const locate: Locator = (path) => [place(path), formatPath(path)].filter(Boolean).join(': ');
  check(versionSchemaOf(FORMAT_VERSION), data, locate);
  return check(listSchema, data, locate).faults.map((entry, index) => {
    const flaw = flawOf(entry);
    if (flaw) throw new InputError(`${place(['faults', index])}: the entry ${entry.id} ${flaw}`);
    return {
      ...entry,
      properties: checkedProperties(entry, (path) => locate(['faults', index, 'properties', ...path])),
      origin: place(['faults', index]).replace(/:\d+$/, ''),
    };
  });
}

/** The bundled list, and then the user's. */
export function readKnownFaults(files: readonly string[] = []): KnownFault[] {
  const byId = new Map<string, KnownFault>();
  for (const file of new Set([BUNDLED_LIST, ...files])) {
    for (const fault of parseKnownFaults(readTextFile(file, MAX_FILE_BYTES), file)) {
      const earlier = byId.get(fault.id);
      if (earlier) throw new InputError(`${fault.origin}: the id ${quote(fault.id)} is taken, at ${earlier.origin}`);
      byId.set(fault.id, fault);
    }
  }
  return [...byId.values()];
}
