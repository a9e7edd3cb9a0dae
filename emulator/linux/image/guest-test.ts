/** Finds guest tests and reads their tags, which docs/guest-tests.md describes. */
import { readdirSync, readFileSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';
import { InputError, messageOf } from '../../../devices/core/errors.js';
import { nearestPattern } from '../../../devices/core/suggest.js';
import { isFile } from '../../util/files.js';
import { packagePath } from '../../util/paths.js';
import { unixScript } from '../../util/text-file.js';

export const GUEST_SOURCES = packagePath('guest-tests/linux');
const DEFAULT_TIMEOUT_S = 180;
const TEST_FILE = /\.(c|sh)$/;
const TAG_LINE = /^\s*(?:#|\/\/|\/?\*+)\s*@([a-z-]+)(?:\s+(.*?))?\s*(?:\*\/)?$/;
const LIST_TAGS = ['iommu', 'cpu', 'devices', 'modules', 'programs'] as const;

interface Needs extends Record<(typeof LIST_TAGS)[number], string[]> {
  guestModule: boolean;
  allow: RegExp[];
  timeoutS: number;
  when: 'always' | 'thorough' | 'named';
}

export interface GuestTest extends Readonly<Needs> {
  readonly name: string;
  readonly file: string;
  readonly argument: string | undefined;
}

function applyTag(needs: Needs, tag: string, value: string): void {
  const list = LIST_TAGS.find((each) => each === tag);
  if (tag === 'guest-module') needs.guestModule = true;
  else if (value === '') throw new Error('a value must follow');
  else if (list) needs[list].push(...value.split(/[\s,]+/));
  else if (tag === 'allow') needs.allow.push(new RegExp(value));
  else if (tag === 'timeout' && Number(value) > 0) needs.timeoutS = Number(value);
  else if (tag === 'when' && (value === 'thorough' || value === 'named')) needs.when = value;
  else throw new Error(tag === 'timeout' || tag === 'when' ? `it cannot be "${value}"` : 'there is no such tag');
}

/** The tests in a file: none if it has no `@test`, as a library has not. */
export function readGuestTests(file: string): GuestTest[] {
  const tags = unixScript(readFileSync(file))
    .toString()
    .split('\n')
    .flatMap((text, index) => {
      const match = TAG_LINE.exec(text);
      return match ? [{ line: index + 1, tag: match[1], value: match.at(2) ?? '' }] : [];
    });
  const names = tags.filter(({ tag, value }) => tag === 'test' && value !== '');
  if (names.length === 0) return [];
  const needs: Needs = {
    ...{ iommu: [], cpu: [], devices: [], modules: [], programs: [], allow: [] },
    ...{ guestModule: false, timeoutS: DEFAULT_TIMEOUT_S, when: 'always' },
  };
  for (const { line, tag, value } of tags.filter((each) => !names.includes(each))) {
    try {
      applyTag(needs, tag, value);
    } catch (error) {
      throw new InputError(`${file}:${line}: @${tag}: ${messageOf(error)}.`);
    }
  }
  return names.map(({ value }) => {
    const match = /^\[(.*?)\]\s*(.+)/.exec(value);
    return { ...needs, file, name: match?.[2] ?? value, argument: match?.[1] };
  });
}

function bundledTests(): GuestTest[] {
  return readdirSync(GUEST_SOURCES, { recursive: true, encoding: 'utf8' })
    .filter((path) => TEST_FILE.test(path))
    .sort()
    .flatMap((path) => readGuestTests(join(GUEST_SOURCES, path)));
}

export interface Selection {
  /** Files, or parts of bundled tests' names or paths. Without any, all bundled tests are meant. */
  readonly wanted: readonly string[];
  readonly thorough: boolean;
  readonly cpu: string;
  readonly iommuTypes: readonly string[];
}

/** The wanted tests that are meant for a machine. */
export function selectGuestTests({ wanted, thorough, cpu, iommuTypes }: Selection): GuestTest[] {
  const applies = (test: GuestTest): boolean =>
    (test.cpu.length === 0 || test.cpu.includes(cpu)) &&
    (test.iommu.length === 0 || test.iommu.some((type) => iommuTypes.includes(type)));
  const bundled = bundledTests().filter(applies);
  if (wanted.length === 0) return bundled.filter(({ when }) => when === 'always' || (when === 'thorough' && thorough));

  const selected = wanted.flatMap((pattern) => {
    const isOwn = TEST_FILE.test(pattern) && isFile(pattern);
    const matches = ({ name, file }: GuestTest): boolean =>
      [name, relative(GUEST_SOURCES, file)].some((text) => text.toLowerCase().includes(pattern.toLowerCase()));
    const tests = isOwn ? readGuestTests(resolve(pattern)).filter(applies) : bundled.filter(matches);
    if (tests.length > 0) return tests;
    if (isOwn) throw new InputError(`${pattern} has no @test for this machine.`);
    const meant = nearestPattern(
      pattern,
      bundled.flatMap(({ name, file }) => [name, relative(GUEST_SOURCES, file)]),
    );
    throw new InputError(
      `No guest test for this machine matches "${pattern}".${meant ? ` Did you mean "${meant}"?` : ''}`,
    );
  });
  return [...new Set(selected)];
}

/** @param paths The starts of paths below the folder of the bundled tests. */
export function leaveOut(tests: readonly GuestTest[], paths: readonly string[] = []): GuestTest[] {
  return tests.filter(({ file }) => !paths.some((path) => relative(GUEST_SOURCES, file).startsWith(path)));
}
