/** Explanations as text. It runs in a browser too. */
import { hex } from '../../devices/core/bits.js';
import type { CachedEntry, LoggedFault, Outcome, Step, Walk } from '../../iommu/common/explanation.js';
import { formatTime } from '../../iommu/sanitizer/wording.js';
import type { Explanation } from '../machine/access.js';

const WIDTH = 100;

/** Joins words into lines, and breaks none of them. */
export function fill(words: readonly string[], width: number, gap = ' '): string[] {
  const lines: string[] = [];
  for (const word of words) {
    const last = lines.at(-1);
    if (last !== undefined && last.length + gap.length + word.length <= width) lines[lines.length - 1] += gap + word;
    else lines.push(word);
  }
  return lines;
}

function paragraph(text: string, margin = ''): string[] {
  return fill(text.split(' '), WIDTH - margin.length).map((line) => margin + line);
}

function stepLines(
  { name, address, raw, fields, reserved, note, decisive, steps = [] }: Step,
  depth: number,
): string[] {
  const width = WIDTH - 3 * depth - 3;
  const value = raw ? ` = ${raw.join(' ')}` : '';
  const [heading, ...rest] = fill(`${name}${address ? ` at ${address}` : ''}${value}`.split(' '), width);
  const decoded = Object.entries(fields).map(([field, each]) => `${field}=${each}`);
  const deciding = decisive && `>>> ${decisive}${decisive in fields ? `=${fields[decisive]}` : ''} decides`;
  const details = [
    ...rest,
    ...fill(decoded, width, '  '),
    ...(reserved ? fill(`reserved bits that are set: ${reserved.join(', ')}`.split(' '), width) : []),
    ...(note ? fill(`(${note})`.split(' '), width) : []),
    ...(deciding ? [deciding] : []),
  ];
  return [
    heading,
    ...details.map((line) => `${steps.length > 0 ? '│' : ' '} ${line}`),
    ...steps.flatMap((step, index) => {
      const [branch, stem] = index === steps.length - 1 ? ['└─ ', '   '] : ['├─ ', '│  '];
      return stepLines(step, depth + 1).map((line, at) => (at === 0 ? branch : stem) + line);
    }),
  ];
}

function outcomeLines(lead: string, { result, physical, fault, reason, section }: Outcome, target?: string): string[] {
  const what = [result, fault && `with ${fault}`, physical && `to ${physical}`, target && `(${target})`];
  return [
    `${lead}${what.filter(Boolean).join(' ')}`,
    ...paragraph(`${reason}${section ? ` See ${section}.` : ''}`, '  '),
  ];
}

function cacheLines({ cache, covers, holds, time, changes }: CachedEntry): string[] {
  const age = time === undefined ? '' : `, read at ${formatTime(time)}`;
  return [
    `  ${cache}: ${covers}: ${holds}${age}`,
    ...changes.flatMap(({ name, address, then, now, fields }) => [
      `    The ${name} descriptor at ${address} has changed since:`,
      `      then ${then}`,
      `      now  ${now}`,
      ...paragraph(fields.join(', '), '      ').filter((line) => line.trim()),
    ]),
  ];
}

/** `edu0 writes 0x1000 with PASID 3`. */
export function describeAccess(access: Omit<Explanation, keyof Walk | 'time'>): string {
  const { device, address, write, pasid, privileged, execute } = access;
  const verb = execute ? 'fetches instructions at' : write ? 'writes' : 'reads';
  return `${device} ${verb} ${address}${pasid === undefined ? '' : ` with PASID ${pasid}`}${privileged ? ', privileged' : ''}`;
}

/** The outcome first, and then the walk as a tree and what the caches hold. */
export function formatExplanation(explanation: Explanation): string {
  const { iommu, streamId, time, outcome, target, cachedOutcome, iommuOutcome, steps, caches } = explanation;
  const stream = iommu === undefined ? '' : `, as stream ${hex(streamId ?? 0)} of ${iommu}`;
  const cached =
    caches.length > 0 ? ['The caches hold:', ...caches.flatMap(cacheLines)] : ['No cache holds anything for it.'];
  return [
    `${describeAccess(explanation)}${stream}, at ${formatTime(time)}`,
    ...outcomeLines(cachedOutcome ? 'By the tables: ' : 'Outcome: ', outcome, target),
    ...(cachedOutcome ? outcomeLines('By the caches, which the device would use: ', cachedOutcome) : []),
    ...(iommuOutcome ? outcomeLines(`If it reached ${iommu}: `, iommuOutcome) : []),
    '',
    ...steps.flatMap((step) => stepLines(step, 0)),
    ...(iommu === undefined ? [] : ['', ...cached]),
  ].join('\n');
}

/** Real logs hold storms, so a fault that repeats is shown once, and so is what a kind of fault means. */
export function formatLoggedFaults(faults: readonly LoggedFault[]): string {
  const distinct = new Map<string, { first: LoggedFault; count: number; lastLine: number }>();
  for (const fault of faults) {
    const key = JSON.stringify({ ...fault, line: 0 });
    const { first = fault, count = 0 } = distinct.get(key) ?? {};
    distinct.set(key, { first, count: count + 1, lastLine: fault.line });
  }
  const toldAt = new Map<string, number>();
  const texts = [...distinct.values()].map(({ first, count, lastLine }) => {
    const { iommu, line, fault, summary, meaning, section, steps } = first;
    const advice = `${meaning}${section ? ` See ${section}.` : ''}`;
    const told = toldAt.get(advice);
    toldAt.set(advice, told ?? line);
    return [
      `line ${line}: ${iommu}: ${fault}${count > 1 ? ` (${count} times, up to line ${lastLine})` : ''}`,
      ...paragraph(summary, '  '),
      ...paragraph(told === undefined ? advice : `It means the same as at line ${told}.`, '  '),
      ...steps.flatMap((step) => stepLines(step, 1)).map((text) => `  ${text}`),
    ].join('\n');
  });
  return texts.join('\n\n');
}
