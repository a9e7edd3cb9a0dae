/** The four kinds of leaf, on both IOMMUs that have them. */
import assert from 'node:assert/strict';
import { scenario } from 'iommulab';
import { MiB, PAGE } from './soc.js';

const SIZES = { smallPage: PAGE, largePage: 16 * PAGE, section: MiB, supersection: 16 * MiB };

export default Object.entries(SIZES).map(([leaf, size]) =>
  scenario(
    `short descriptors: a ${leaf} answers in each sixteenth, until it is unmapped`,
    { iommu: ['m4u', 'omap'] },
    async ({ machine, host, device }) => {
      const domain = host.attachNewDomain(device);
      const { physical } = host.allocate(size);
      const mapping = domain.map({ iova: 3 * size, size, physical });
      const places = Array.from({ length: 16 }, (_, index) => ((index + 1) * size) / 16 - 1);
      for (const [index, place] of places.entries()) await device.fill(3 * size + place, index + 1, 1);
      assert.deepEqual(
        places.map((place) => machine.memory.read(physical + place, 1)),
        places.map((_, index) => index + 1),
      );
      assert.ok(machine.counters(machine.describe().iommus[0].id)[leaf] >= 16);

      domain.unmap(mapping);
      await assert.rejects(device.fill(4 * size - PAGE, 0, 1), { fault: 'translation', iova: BigInt(4 * size - PAGE) });
    },
  ),
);
