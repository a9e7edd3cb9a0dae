/**
 * A binary heap in an array: the item at index i precedes those at 2i + 1 and 2i + 2, so the first of all is at 0.
 * Adding and removing both leave an item in a slot where it may not belong. It then changes places with its parent, or
 * with its earlier child, until it does.
 */
export class Heap<Item> {
  readonly items: Item[] = [];

  /** @param placed Hears where an item is now, for an owner that removes items other than the first. */
  constructor(
    private readonly precedes: (a: Item, b: Item) => boolean,
    private readonly placed?: (item: Item, index: number) => void,
  ) {}

  get first(): Item | undefined {
    return this.items.length > 0 ? this.items[0] : undefined;
  }

  add(item: Item): void {
    this.settle(item, this.items.push(item) - 1);
  }

  removeAt(index: number): void {
    const last = this.items.pop();
    if (last !== undefined && index < this.items.length) this.settle(last, index);
  }

  private settle(item: Item, index: number): void {
    const { items, precedes, placed } = this;
    for (;;) {
      let next = (index - 1) >> 1;
      if (index === 0 || !precedes(item, items[next])) {
        next = 2 * index + 1;
        if (next + 1 < items.length && precedes(items[next + 1], items[next])) next++;
        if (next >= items.length || !precedes(items[next], item)) break;
      }
      items[index] = items[next];
      placed?.(items[index], index);
      index = next;
    }
    items[index] = item;
    placed?.(item, index);
  }
}
