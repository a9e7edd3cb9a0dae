/** A whole run of `iommulab linux`, beside the same on QEMU's own IOMMU, edu and NVMe, and beside itself without the plugin. */
import assert from 'node:assert/strict';
import type { TestResult } from '../../../emulator/util/test-result.js';
import type { Side, SpeedRow } from '../row.js';

const TESTS = ['drivers.sh', 'edu copies', "edu's INTx", 'nvme: 16 MiB', 'pci/enumeration.sh', 'pci/lspci.sh'];

const BOARDS = {
  // QEMU's SMMU reports a fault for each word, so a second faulting test would wait out the driver's rate limit there.
  smmuv3: { variant: 'strict', tests: TESTS, append: 'iommu.strict=1' },
  vtd: { variant: 'legacy, strict', tests: [...TESTS, 'edu cannot'], append: 'intel_iommu=sm_off iommu.strict=1' },
};

function side(run: () => Promise<TestResult[]>, tests: number): Side {
  let results: TestResult[] = [];
  return {
    run: async () => void (results = await run()),
    check: () => {
      const others = results.filter(({ status }) => status !== 'passed');
      // The boot counts as a test.
      assert.deepEqual({ others, count: results.length }, { others: [], count: tests + 1 });
    },
  };
}

function row(board: keyof typeof BOARDS): SpeedRow {
  const { variant, tests, append } = BOARDS[board];
  return {
    kind: 'speed',
    name: `linux/${board}`,
    work: `${tests.length} guest tests on ${board}, from start to power-off`,
    peer: "QEMU's own IOMMU and devices",
    unit: 'run',
    target: { time: 1.5 },
    rounds: 3,
    warmUp: 0,
    async prepare() {
      const { PEER_DEVICES, runOnPeer } = await import('../../../emulator/tests/testing/peer.js');
      const { runLinux } = await import('../../../emulator/linux/testing/command.js');
      const devices = PEER_DEVICES.flatMap((device) => ['--device', device]);
      const args = [board, '--append', append, ...devices, ...tests.flatMap((test) => ['--test', test])];
      const ours = side(async () => (await runLinux(args)).tests, tests.length);
      // This run downloads and compiles what both sides need.
      await ours.run();
      return { count: 1, ours, peer: side(() => runOnPeer(board, {}, { variant, tests }), tests.length) };
    },
  };
}

function pluginRow(board: keyof typeof BOARDS): SpeedRow {
  const { tests, append } = BOARDS[board];
  return {
    ...row(board),
    name: `plugin/${board}`,
    peer: 'the same without the plugin',
    target: { time: 1.25 },
    processorTime: true,
    async prepare() {
      const { runLinux } = await import('../../../emulator/linux/testing/command.js');
      const args = [board, '--append', append, ...tests.flatMap((test) => ['--test', test])];
      const [ours, peer] = ['on', 'off'].map((IOMMULAB_PLUGIN) =>
        side(async () => (await runLinux(args, { IOMMULAB_PLUGIN })).tests, tests.length),
      );
      await ours.run();
      return { count: 1, ours, peer };
    },
  };
}

export default [row('smmuv3'), row('vtd'), pluginRow('smmuv3'), pluginRow('vtd')];
