/** Disjoint ranges in address order. They are kept in short runs, so that a million cost little in any order. */

/** Inclusive, so that it can reach the last address. */
export interface Span {
  readonly first: bigint;
  readonly last: bigint;
}

const MAX_RUN = 512;

export function overlaps(a: Span, b: Span): boolean {
  return a.first <= b.last && b.first <= a.last;
}

export class RangeMap<T extends Span> {
  size = 0;
  /** None is empty. */
  private readonly runs: T[][] = [];

  /** The lowest entry that overlaps a span. */
  find({ first, last }: Span): T | undefined {
    const run = this.runs.at(this.runOf(first));
    const entry = run?.[firstFrom(run, first, (each) => each.last)];
    return entry && entry.first <= last ? entry : undefined;
  }

  /** Entries may be deleted on the way. */
  *within({ first, last }: Span): Generator<T> {
    for (let entry = this.find({ first, last }); entry;) {
      yield entry;
      entry = entry.last < last ? this.find({ first: entry.last + 1n, last }) : undefined;
    }
  }

  /** It must overlap no other. */
  add(entry: T): void {
    if (this.size++ === 0) return void this.runs.push([entry]);
    const index = Math.min(this.runOf(entry.first), this.runs.length - 1);
    const run = this.runs[index];
    run.splice(
      firstFrom(run, entry.first, (each) => each.last),
      0,
      entry,
    );
    if (run.length > MAX_RUN) this.runs.splice(index + 1, 0, run.splice(MAX_RUN / 2));
  }

  /** It must be in the map. */
  delete(entry: T): void {
    const index = this.runOf(entry.first);
    const run = this.runs[index];
    run.splice(
      firstFrom(run, entry.first, (each) => each.last),
      1,
    );
    if (run.length === 0) this.runs.splice(index, 1);
    this.size--;
  }

  private runOf(address: bigint): number {
    return firstFrom(this.runs, address, (run) => run[run.length - 1].last);
  }
}

/** The index of the first item that ends at or after an address. */
function firstFrom<T>(items: readonly T[], address: bigint, lastOf: (item: T) => bigint): number {
  let low = 0;
  for (let high = items.length; low < high;) {
    const middle = (low + high) >>> 1;
    if (lastOf(items[middle]) < address) low = middle + 1;
    else high = middle;
  }
  return low;
}
