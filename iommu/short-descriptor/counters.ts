import type { State } from '../../devices/core/state.js';
import { SHAPES, type Shape } from './format.js';

/** How many accesses each kind of leaf has translated. */
export class LeafCounts {
  private readonly counts = Object.values(SHAPES).map(() => 0);

  add({ index }: Shape): void {
    this.counts[index]++;
  }

  counters(): Record<string, number> {
    const byName = Object.values(SHAPES).map(({ name, index }): [string, number] => [name, this.counts[index]]);
    return { translations: this.counts.reduce((sum, count) => sum + count), ...Object.fromEntries(byName) };
  }

  persist(state: State): void {
    for (const { name, index } of Object.values(SHAPES)) this.counts[index] = state.integer(name, this.counts[index]);
  }
}
