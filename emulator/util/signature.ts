/** Tells a snapshot from a machine file, without loading what it takes to read one. */
import { closeSync, openSync, readSync, statSync } from 'node:fs';

const SIGNATURE = 'iommulabsnap';

/** Empty for what is no file or cannot be read. */
function startOf(path: string): string {
  try {
    // A pipe can be read only once.
    if (!statSync(path).isFile()) return '';
    const start = Buffer.alloc(16);
    const file = openSync(path, 'r');
    const length = readSync(file, start);
    closeSync(file);
    return start.toString('latin1', 0, length);
  } catch {
    return '';
  }
}

export function isTrace(path: string): boolean {
  return startOf(path).startsWith('iommulabtrac');
}

/** Also true for a trace and for a damaged or cut start, which the reader then has better words for. */
export function isSnapshot(path: string): boolean {
  const text = startOf(path);
  const wrong = [...SIGNATURE].filter((letter, index) => letter !== text[index]).length;
  return isTrace(path) || wrong <= 2 || (text.length >= 4 && SIGNATURE.startsWith(text));
}
