/** What all commands share in how they answer. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { InputError } from '../../devices/core/errors.js';
import { causeOf } from '../util/files.js';

export const EXIT = { ok: 0, failed: 1, badInput: 2, missingTool: 3 } as const;

/** What would steer a terminal, reorder the text around it, or break XML. */
const UNSAFE = /(?![\n\t])[\p{Cc}\p{Cs}\p{Bidi_Control}\u2028\u2029\ufffe\uffff]/gu;

function spelledOut(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

/** Text from a user or a guest, with its unsafe characters spelled out. */
export function printable(text: string): string {
  return text.replace(UNSAFE, spelledOut);
}

/** As `printable`, for a name or a cell, which must not start a line of its own. */
export function oneLine(text: string): string {
  return printable(text).replace(/[\n\t]/g, spelledOut);
}

/** JSON that is safe on a terminal too. It parses to the same value. */
export function jsonText(value: unknown, spaces?: number): string {
  return printable(JSON.stringify(value, undefined, spaces));
}

export function printLine(text = ''): void {
  process.stdout.write(`${printable(text)}\n`);
}

/** A message of ours, on standard error. */
export function printMessage(text: string): void {
  process.stderr.write(`iommulab: ${printable(text)}\n`);
}

export function printJson(value: unknown): void {
  process.stdout.write(`${jsonText(value, 2)}\n`);
}

export function indent(text: string, spaces: number): string {
  return text.replace(/^(?=.)/gm, ' '.repeat(spaces));
}

/** Rows with their columns aligned. */
export function table(rows: readonly (readonly string[])[]): string {
  const widths: number[] = [];
  for (const row of rows) row.forEach((cell, column) => (widths[column] = Math.max(widths[column] ?? 0, cell.length)));
  return rows
    .map((row) =>
      row
        .map((cell, column) => cell.padEnd(widths[column]))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}

/** Writes a file that the user named, and the folders above it. */
export function writeOutput(path: string, content: string | Uint8Array, flag: 'w' | 'a' = 'w'): void {
  try {
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, content, { flag });
  } catch (error) {
    throw new InputError(`cannot write ${path}: ${causeOf(error)}`);
  }
}

/** For the end of a command's `--help`. */
export function examples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  iommulab ${line}`).join('\n')}`;
}
