import { expect, test } from 'vitest';
import { createMachine } from '../../emulator/machine/create.js';

/** Scripts name these with `--variant`. */
const RELEASED = {
  dra7: [
    'enable bits clear after reset',
    'no reset at a suspend, two CPUs',
    'bus errors in place of stalls, no caching',
  ],
  mt8173: ['hoarding caches', '4GB mode, power lost at each suspend, lazy caches', 'two CPUs and deferred flushing'],
  mt8192: ['hoarding caches', 'power kept through each suspend, lazy caches', 'two CPUs and deferred flushing'],
  smmuv3: [
    'MMU-600, strict, hoarding caches',
    'lazy flushing and caches, two CPUs',
    'range invalidation, strict, two CPUs at EL2',
    'stage 2 only, a linear table, wired interrupts',
    'HiSilicon, pass-through',
  ],
  vtd: [
    'scalable mode, strict, two CPUs',
    'legacy mode, lazy',
    'scalable caching mode, 57 bits',
    'legacy caching mode, invalidation by registers',
  ],
};

test.each(Object.entries(RELEASED))("%s has the release's variants", (board, names) => {
  const { variants } = createMachine(board).description.linux;
  expect(variants.map(({ name }) => name)).toEqual(expect.arrayContaining(names));
});
