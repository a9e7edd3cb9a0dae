/** Puts a bug into one function or macro of a C file that is laid out in the kernel's style. */
import { InputError } from '../../devices/core/errors.js';

export type Edit =
  | { readonly op: 'swap'; readonly old: string; readonly new: string; readonly nth: number }
  | { readonly op: 'drop-call'; readonly name: string; readonly nth: number };

export function applyEdits(source: string, name: string, edits: readonly Edit[]): string {
  const macro = `^#define[ \\t]+${name}\\b((?:.*\\\\\\n)*.*)`;
  const body = `^(?:\\w[^\\n(;]*[ *])?${name}\\([^;{]*\\)\\n(\\{\\n[^]*?\\n\\})`;
  const match = new RegExp(`${macro}|${body}`, 'm').exec(source);
  if (!match) throw new InputError(`there is no function or macro ${name}`);
  const text = match[1] ?? match[2];
  const end = match.index + match[0].length;
  return source.slice(0, end - text.length) + edits.reduce(applyEdit, text) + source.slice(end);
}

function applyEdit(text: string, edit: Edit): string {
  const pattern = edit.op === 'swap' ? edit.old.replace(/[^\w ]/g, '\\$&') : `\\b${edit.name}\\(`;
  const found = [...text.matchAll(new RegExp(pattern, 'g'))].at(edit.nth - 1);
  if (!found)
    throw new InputError(`there is no occurrence ${edit.nth} of ${edit.op === 'swap' ? edit.old : edit.name}`);
  if (edit.op === 'swap') return text.slice(0, found.index) + edit.new + text.slice(found.index + edit.old.length);
  // The call stays in the text, so that nothing becomes unused.
  const start = text.lastIndexOf('\n', found.index) + 1;
  const end = text.indexOf(';', found.index) + 1;
  return `${text.slice(0, start)}do { if (0) ${text.slice(start, end).trim()} } while (0);${text.slice(end)}`;
}
