import { expect, test } from 'vitest';
import { runOnPeer } from '../testing/peer.js';

test.each(['smmuv3', 'vtd'] as const)("the edu and NVMe tests pass on QEMU's own %s", async (iommu) => {
  const results = await runOnPeer(iommu, {});
  expect(results.filter(({ status }) => status === 'failed')).toEqual([]);
  for (const variant of new Set(results.map((result) => result.variant))) {
    const passed = results.filter((result) => result.variant === variant && result.status === 'passed');
    expect(passed.map(({ name }) => name)).toEqual(
      expect.arrayContaining([expect.stringMatching(/^edu copies/), expect.stringMatching(/^nvme: 16 MiB/)]),
    );
  }
});
