/** Finds guest tests and reads their tags, which docs/guest-tests.md describes. */
import { readdirSync, readFileSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';
import { InputError, messageOf } from '../../../devices/core/errors.js';
import { nearestPattern } from '../../../devices/core/suggest.js';
import type { MachineFacts } from '../../machine/facts.js';
import { isFile } from '../../util/files.js';
import { packagePath } from '../../util/paths.js';
import { unixScript } from '../../util/text-file.js';
import { checkCondition, type HardwareNeeds, isMeantFor } from './needs.js';
import { isSelftest, isWanted } from './selftest-names.js';

export const GUEST_SOURCES = packagePath('guest-tests/linux');
const DEFAULT_TIMEOUT_S = 180;
const TEST_FILE = /\.(c|sh)$/;
const TAG_LINE = /^\s*(?:#|\/\/|\/?\*+)\s*@([a-z-]+)(?:\s+(.*?))?\s*(?:\*\/)?$/;
/** A name or a need that is for one of the file's tests: `[ARGUMENT] TEXT`. */
const WITH_ARGUMENT = /^(?:\[(.*?)\]\s*(?=.))?(.*)/;
const OCCASIONS = ['thorough', 'named', 'once'] as const;
const LIST_TAGS = ['iommu', 'cpu', 'devices', 'needs', 'modules', 'programs'] as const;

interface Tags extends HardwareNeeds {
  modules: string[];
  programs: string[];
  guestModule: boolean;
  allow: RegExp[];
  timeoutS: number;
  when: 'always' | (typeof OCCASIONS)[number];
}

export interface GuestTest extends Readonly<Tags> {
  readonly name: string;
  readonly file: string;
  readonly argument: string | undefined;
  /** Only of the kernel's own tests: the names of those of its parts that are to run. */
  readonly wanted?: readonly string[];
}

function applyTag(tags: Tags, tag: string, value: string): void {
  const list = LIST_TAGS.find((each) => each === tag);
  const when = OCCASIONS.find((each) => each === value);
  const words = value.split(/[\s,]+/);
  if (tag === 'guest-module') tags.guestModule = true;
  else if (value === '') throw new Error('a value must follow');
  else if (list) tags[list].push(...(list === 'needs' ? words.map(checkCondition) : words));
  else if (tag === 'allow') tags.allow.push(new RegExp(value));
  else if (tag === 'timeout' && Number(value) > 0) tags.timeoutS = Number(value);
  else if (tag === 'when' && when) tags.when = when;
  else throw new Error(tag === 'timeout' || tag === 'when' ? `it cannot be "${value}"` : 'there is no such tag');
}

/** The tests in a file: none if it has no `@test`, as a library has not. */
export function readGuestTests(file: string): GuestTest[] {
  const lines = unixScript(readFileSync(file))
    .toString()
    .split('\n')
    .flatMap((text, index) => {
      const match = TAG_LINE.exec(text);
      return match ? [{ line: index + 1, tag: match[1], value: match.at(2) ?? '' }] : [];
    });
  const names = lines.filter(({ tag, value }) => tag === 'test' && value !== '');
  return names.map((each) => {
    const [, argument, name] = WITH_ARGUMENT.exec(each.value) ?? [];
    const tags: Tags = {
      ...{ iommu: [], cpu: [], devices: [], needs: [], modules: [], programs: [], allow: [] },
      ...{ guestModule: false, timeoutS: DEFAULT_TIMEOUT_S, when: 'always' },
    };
    for (const { line, tag, value } of lines.filter((other) => !names.includes(other))) {
      const [, only = argument, rest = value] = (tag === 'needs' && WITH_ARGUMENT.exec(value)) || [];
      try {
        if (only === argument) applyTag(tags, tag, rest);
      } catch (error) {
        throw new InputError(`${file}:${line}: @${tag}: ${messageOf(error)}.`);
      }
    }
    return { ...tags, file, name, argument };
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
  readonly machine: MachineFacts;
}

/** The wanted tests that are meant for a machine. */
export function selectGuestTests({ wanted, thorough, machine }: Selection): GuestTest[] {
  const applies = (test: GuestTest): boolean => isMeantFor(test, machine);
  const bundled = bundledTests().filter(applies);
  if (wanted.length === 0) return bundled.filter(({ when }) => when !== 'named' && (when !== 'thorough' || thorough));

  const selected = wanted.flatMap((pattern) => {
    const isOwn = TEST_FILE.test(pattern) && isFile(pattern);
    const matches = ({ name, file }: GuestTest): boolean =>
      [name, relative(GUEST_SOURCES, file)].some((text) => text.toLowerCase().includes(pattern.toLowerCase()));
    const named = (test: GuestTest): GuestTest[] => {
      if (!isSelftest(test.name)) return matches(test) ? [test] : [];
      return isWanted(test.name, [pattern]) ? [{ ...test, wanted: [pattern] }] : [];
    };
    const tests = isOwn ? readGuestTests(resolve(pattern)).filter(applies) : bundled.flatMap(named);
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

/**
 * Those of the default tests that one boot of several runs.
 * @param without A machine file's own list: the starts of paths below the folder of the bundled tests.
 */
export function testsOfBoot(
  tests: readonly GuestTest[],
  isFirst: boolean,
  without: readonly string[] = [],
): GuestTest[] {
  return tests.filter(
    ({ file, when }) =>
      (isFirst || when !== 'once') && !without.some((path) => relative(GUEST_SOURCES, file).startsWith(path)),
  );
}
