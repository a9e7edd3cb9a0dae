/** A model's counters: plain numbers by name, which `Machine.counters` shows and a snapshot stores. */

export function zeroCounts<Name extends string>(names: readonly Name[]): Record<Name, number> {
  // The spread gives the object a literal's shape, which keeps the increments on the DMA path cheap.
  return { ...(Object.fromEntries(names.map((name) => [name, 0])) as Record<Name, number>) };
}

/** The same counts as `tlb.hits` and so on. */
export function prefixed(prefix: string, counts: Record<string, number>): Record<string, number> {
  return Object.fromEntries(Object.entries(counts).map(([name, count]) => [`${prefix}.${name}`, count]));
}
