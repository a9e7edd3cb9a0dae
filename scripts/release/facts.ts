/** A surface as sets of short facts, by topic. A later version may have more of them, and no fewer. */
import { readFileSync } from 'node:fs';
import { packagePath } from '../../emulator/util/paths.js';

export type Facts = Record<string, string[]>;

/** What `record.ts` stored of the first release. */
export function released<Data = Facts>(name: string): Data {
  return JSON.parse(readFileSync(packagePath('scripts/release/samples', `0.1.0-${name}.json`), 'utf8')) as Data;
}

export function missingFacts(before: Facts, after: Facts): string[] {
  return Object.entries(before).flatMap(([topic, facts]) =>
    facts.filter((fact) => !after[topic]?.includes(fact)).map((fact) => `${topic}: ${fact}`),
  );
}

/** The path and type of each plain value in some JSON, such as `tests[].name:string`, and the path of each list. */
export function keysOf(value: unknown, path = ''): string[] {
  if (typeof value !== 'object' || value === null) return [`${path}:${typeof value}`];
  const keys = Object.entries(value).flatMap(([key, inner]) =>
    keysOf(inner, Array.isArray(value) ? `${path}[]` : `${path}${path && '.'}${key}`),
  );
  return [...new Set(Array.isArray(value) && path ? [`${path}[]`, ...keys] : keys)];
}
