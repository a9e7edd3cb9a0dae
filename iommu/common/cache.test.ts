import fc from 'fast-check';
import { expect, it } from 'vitest';
import { createBoard } from '../../devices/core/board.js';
import { Cache } from './cache.js';
import { Sanitizer } from './sanitizer.js';

function cacheIn(cacheMode, capacity = 1000) {
  const board = createBoard();
  const owner = { ...board, id: 'iommu', cacheMode, sanitizer: new Sanitizer('off', board.clock) };
  return new Cache(owner, 'tlb', capacity, { vmid: 16, asid: 16 });
}

it('drops exactly the entries that a scope selects', () => {
  const optional = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 2 });
  const span = fc.constantFrom(1, 16, 512);
  const entry = fc.record({ vmid: fc.nat(1), asid: fc.nat(2), key: fc.nat(1100), span });
  const scope = fc.record({
    vmid: optional(fc.nat(1)),
    asid: optional(fc.nat(2)),
    first: fc.nat(1100),
    count: fc.nat(40),
    span: optional(span),
  });
  fc.assert(
    fc.property(
      fc.array(entry, { maxLength: 100, size: 'max' }),
      scope,
      (entries, { vmid, asid, first, count, span }) => {
        const cache = cacheIn('hoard');
        for (const each of entries) cache.fill(cache.tag(each), each.key, each.span, each, []);
        const last = first + count;
        const selected = (each) =>
          (vmid ?? each.value.vmid) === each.value.vmid &&
          (asid ?? each.value.asid) === each.value.asid &&
          (span ?? each.span) === each.span &&
          each.first <= last &&
          first < each.first + each.span;
        const kept = new Set(cache.entries.filter((each) => !selected(each)));
        cache.invalidate({ cause: 'test', tag: { vmid, asid }, first, last, span });
        expect(new Set(cache.entries)).toEqual(kept);
        for (const each of kept) expect(cache.peek(each.tag, each.first)).toBeDefined();
      },
    ),
    { seed: 4 },
  );
});

it('in lazy mode keeps entries until the sync, which also takes those filled in between', () => {
  const cache = cacheIn('lazy');
  cache.fill(0, 1, 1, 'old', []);
  cache.invalidate({ cause: 'test', first: 0, last: 9 });
  cache.fill(0, 2, 1, 'between', []);
  expect(cache.lookup(0, 1).value).toBe('old');
  cache.sync();
  expect(cache.entries).toEqual([]);
});

it.each([
  ['faithful', 8],
  ['hoard', 100],
  ['off', 0],
])('in %s mode holds %i of 100 entries', (mode, held) => {
  const cache = cacheIn(mode, 8);
  for (let key = 0; key < 100; key++) cache.fill(0, 2 ** 51 + key, 1, key, []);
  expect(cache.entries).toHaveLength(held);
});
