/** Reads what kmemleak lists in debugfs. */
import type { Problem } from './problem.js';

/** By the address of the object. */
export function parseLeaks(listing: string): Map<string, Problem> {
  const lead = 'the kernel has leaked memory:';
  const leaks = new Map<string, Problem>();
  for (const entry of listing.split(/^(?=unreferenced object)/m)) {
    const address = /^unreferenced object.* (0x[\da-f]+) \(size/.exec(entry)?.[1];
    const text = entry.trimEnd();
    if (address) leaks.set(address, { kind: 'report', title: text.split('\n', 1)[0], text, lead, checker: 'kmemleak' });
  }
  return leaks;
}
