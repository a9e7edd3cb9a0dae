/**
 * Turns running totals into the rates that are plotted. A rate is the difference between two neighbouring samples. When
 * there are too many samples, the run so far is cut into equal spans of time, and only the last sample of each span
 * stays.
 */

export interface Totals {
  /** In seconds. */
  readonly at: number;
  readonly bytesRead: number;
  readonly bytesWritten: number;
  /** By the id of an IOMMU, then by name: `tlb.hits`. */
  readonly counters: Readonly<Record<string, Readonly<Record<string, number>>>>;
}

interface Lookups {
  readonly hits: number;
  readonly misses: number;
}

interface Sample extends Omit<Totals, 'counters'> {
  /** By IOMMU, then by cache. */
  readonly caches: Map<string, Map<string, Lookups>>;
}

export interface Series {
  readonly name: string;
  /** Over the whole run, for the legend. */
  readonly total: number;
  /** One for each of `Activity.times`, over the interval that ends there. Null where nothing is known. */
  readonly values: (number | null)[];
}

const MAX_SAMPLES = 600;
const MAX_CACHES = 16;

function cachesIn(counters: Readonly<Record<string, number>>): Map<string, Lookups> {
  const names = Object.keys(counters)
    .flatMap((name) => /^(.+)\.hits$/.exec(name)?.[1] ?? [])
    .slice(0, MAX_CACHES);
  return new Map(names.map((name) => [name, { hits: counters[`${name}.hits`], misses: counters[`${name}.misses`] }]));
}

export class Activity {
  /** What the samples' times are. */
  clock: 'virtual time' | 'wall time' = 'virtual time';
  /** It goes up with every change. */
  revision = 0;
  private samples: Sample[] = [];

  /** The whole run is kept, at a resolution that falls as it grows. The samples are totals, so no count is lost. */
  add({ counters, ...totals }: Totals): void {
    const caches = new Map(Object.entries(counters).map(([iommu, all]) => [iommu, cachesIn(all)]));
    const last = this.samples.at(-1);
    if (last && !(totals.at >= last.at)) return;
    if (last?.at === totals.at) this.samples.pop();
    if (this.samples.length >= MAX_SAMPLES) this.thin(totals.at);
    this.samples.push({ ...totals, caches });
    this.revision++;
  }

  private thin(now: number): void {
    const start = this.samples[0].at;
    const slot = (index: number): number =>
      Math.ceil(((this.samples[index].at - start) / (now - start)) * (MAX_SAMPLES / 2));
    const last = this.samples.length - 1;
    this.samples = this.samples.filter((_, index) => index === last || slot(index) !== slot(index + 1));
  }

  get times(): number[] {
    return this.samples.map(({ at }) => at);
  }

  private series(name: string, total: number, rate: (before: Sample, after: Sample) => number): Series {
    const values = this.samples.map((sample, index) => (index > 0 ? rate(this.samples[index - 1], sample) : NaN));
    return { name, total, values: values.map((value) => (Number.isFinite(value) && value >= 0 ? value : null)) };
  }

  /** In bytes a second. The totals are bytes. */
  throughput(): Series[] {
    const of = (name: string, key: 'bytesRead' | 'bytesWritten'): Series =>
      this.series(name, this.samples.at(-1)?.[key] ?? 0, (a, b) => (b[key] - a[key]) / (b.at - a.at));
    return [of('reads', 'bytesRead'), of('writes', 'bytesWritten')];
  }

  /** In per cent, for each of an IOMMU's caches that has had a look-up, the TLBs first. */
  hitRates(iommu: string): Series[] {
    const none = { hits: 0, misses: 0 };
    const rate = (from: Lookups, to: Lookups): number =>
      (100 * (to.hits - from.hits)) / (to.hits + to.misses - from.hits - from.misses);
    return [...(this.samples.at(-1)?.caches.get(iommu) ?? [])]
      .filter(([, { hits, misses }]) => hits + misses > 0)
      .sort(([a], [b]) => Number(/tlb/i.test(b)) - Number(/tlb/i.test(a)))
      .map(([name, all]) => {
        const at = (sample: Sample): Lookups => sample.caches.get(iommu)?.get(name) ?? none;
        return this.series(name, rate(none, all), (a, b) => rate(at(a), at(b)));
      });
  }
}
