/** A kernel's options: those that we ask for, those that its Kconfig files define, and those that it got. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { InputError } from '../../../devices/core/errors.js';
import { nearest } from '../../../devices/core/suggest.js';
import { isFile, statsOf } from '../../util/files.js';
import { digest, readIfThere } from '../tools/cache.js';

/** Values by name, without the CONFIG_ prefix. An option that is not set is `n`. */
export type Config = ReadonlyMap<string, string>;

const SETTING = /^CONFIG_\w+=([ymn]|-?\d+|0x[\da-fA-F]+|"([^"\\\n]|\\.)*")$|^# CONFIG_\w+ is not set$/;
const MAX_FRAGMENT_SIZE = 1 << 20;

/** The options in a kernel's .config or a fragment of one. A later line overrides an earlier one. */
export function parseConfig(text: string): Map<string, string> {
  const lines = text.matchAll(/^(?:CONFIG_(\w+)=(.*)|# CONFIG_(\w+) is not set)$/gm);
  const config = new Map<string, string>();
  for (const [, name, value, unset] of lines) {
    // Among the members of a choice Kconfig takes the last, so the order matters too.
    config.delete(unset || name);
    config.set(unset || name, unset ? 'n' : value);
  }
  return config;
}

export function formatConfig(config: Config): string {
  return [...config].map(([name, value]) => `CONFIG_${name}=${value}\n`).join('');
}

function linesOfFragment(path: string): string[] {
  if (!isFile(path))
    throw new InputError(`--kconfig: ${JSON.stringify(path)} is neither CONFIG_NAME=VALUE nor a file.`);
  if ((statsOf(path)?.size ?? 0) > MAX_FRAGMENT_SIZE) throw new InputError(`--kconfig: ${path} is larger than 1 MiB.`);
  const lines = readFileSync(path, 'utf8')
    .split('\n')
    .map((line) => line.trim());
  const wrong = lines.findIndex((line) => line !== '' && !line.startsWith('#') && !SETTING.test(line));
  if (wrong >= 0) throw new InputError(`--kconfig: line ${wrong + 1} of ${path} is not CONFIG_NAME=VALUE.`);
  return lines;
}

/** The options of `--kconfig`. Each argument is one setting or a file of them. */
export function requestedOptions(args: readonly string[]): Config {
  const lines = args.flatMap((argument) => {
    const [, name, value] = /^(CONFIG_\w+)=(.*)$/.exec(argument) ?? [];
    if (!name) return linesOfFragment(argument);
    // The shell has probably taken a string's quotes off.
    return SETTING.test(argument) ? argument : `${name}="${value.replace(/["\\]/g, '\\$&')}"`;
  });
  return parseConfig(lines.join('\n'));
}

interface Definition {
  /** Its own `depends on` lines. The menus around it may add more. */
  dependencies: string[];
  /** The same number for all members of one choice. */
  choice?: number;
}

export interface Definitions {
  options: Map<string, Definition>;
  /** Changes when any Kconfig file does. */
  digest: string;
}

/** What the Kconfig files of a source tree define for one architecture. */
export function readDefinitions(source: string, kernelArch: string): Definitions {
  const options = new Map<string, Definition>();
  const files = new Set(['Kconfig']);
  const texts: string[] = [];
  let choices = 0;
  for (const file of files) {
    const text = readIfThere(join(source, file)).toString('latin1');
    texts.push(text);
    let [choice, current]: [number?, Definition?] = [];
    const statements = /^[ \t]*(?:(source|config|menuconfig|depends on)[ \t]+(.*)|(choice|endchoice|menu|comment)\b)/gm;
    for (const [line, keyword, rest, block] of text.replaceAll('\\\n', ' ').matchAll(statements)) {
      if (keyword === 'source') files.add(rest.replace(/^"|".*/g, '').replace('$(SRCARCH)', kernelArch));
      else if (keyword === 'depends on')
        current?.dependencies.push(rest.replace(/#.*/, '').replace(/\s+/g, ' ').trim());
      else if (keyword && /^\w+\s*(#.*)?$/.test(rest)) {
        const name = rest.split(/\W/)[0];
        current = options.get(name) ?? { dependencies: [], choice };
        options.set(name, current);
      } else if (line === block) {
        // An indented one is a word of a help text.
        current = undefined;
        if (block.endsWith('choice')) choice = block === 'choice' ? ++choices : undefined;
      }
    }
  }
  return { options, digest: digest(...texts) };
}

function sameValue(one: string, other: string): boolean {
  return one === other || Number(one) === Number(other);
}

function describeUnmet(name: string, value: string, got: string, { options }: Definitions): string {
  const definition = options.get(name);
  if (!definition) {
    const meant = nearest(name, [...options.keys()]);
    return `CONFIG_${name} is no option of this kernel${meant ? `; did you mean CONFIG_${meant}?` : ''}`;
  }
  const { dependencies } = definition;
  const hint = got === 'n' && dependencies.length > 0 ? `; it depends on ${dependencies.join(', ')}` : '';
  return `CONFIG_${name} is ${got}, not ${value}${hint}`;
}

/** Kconfig silently drops an option whose dependencies are not met. This lists each one that it dropped or changed. */
export function unmetOptions(wanted: Config, actual: Config, definitions: Definitions): string[] {
  return [...wanted]
    .map(([name, value]) => ({ name, value, got: actual.get(name) ?? 'n' }))
    .filter(({ value, got }) => !sameValue(value, got))
    .map(({ name, value, got }) => describeUnmet(name, value, got, definitions));
}

/**
 * Our fragments serve many versions of Linux. This leaves out what one cannot be expected to take: an option that it
 * does not have, and a member of a choice in which it took another that we asked for.
 */
export function applicableOptions(wanted: Config, actual: Config, { options }: Definitions): Config {
  const taken = [...wanted.keys()].filter((name) => actual.get(name) === 'y');
  const settled = new Set(taken.flatMap((name) => options.get(name)?.choice ?? []));
  return new Map([...wanted].filter(([name]) => options.has(name) && !settled.has(options.get(name)?.choice ?? 0)));
}
