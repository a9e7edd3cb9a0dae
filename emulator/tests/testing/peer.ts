/**
 * For comparison only: runs the guest tests on QEMU's own IOMMU and devices. A machine of the same shape answers the
 * tests' questions, and none of its models takes part.
 */
import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { MiB } from '../../../devices/core/bits.js';
import type { TestResult } from '../../util/test-result.js';
import { createMachine } from '../../machine/create.js';
import { selectGuestTests } from '../../linux/image/guest-test.js';
import type { Hardware } from '../../linux/guest/hardware.js';
import { chooseKernel, type KernelOptions } from '../../linux/kernel/choose.js';
import { NO_MODELS } from '../../linux/guest/lab.js';
import { platformFor } from '../../machine/platform/registry.js';
import { runOnMachine } from '../../linux/run.js';

const RAM_SIZE = 512 * MiB;
const DISK_SIZE = 64 * MiB;
const TIMEOUT_S = 600;
/** Ours, for those that QEMU is given. */
export const PEER_DEVICES = ['edu,id=edu0,addr=1', 'nvme,id=nvme0,addr=2'];
const QEMU_DEVICES = [
  ['-device', 'edu,addr=1'],
  ['-blockdev', 'driver=raw,node-name=disk,file.driver=file,file.filename=disk.img'],
  ['-device', 'nvme,addr=2,serial=peer,drive=disk'],
].flat();

const SMMU = ['-M', 'virt,gic-version=2,highmem=off,iommu=smmuv3', '-cpu', platformFor('arm64').qemu.cpu];
const vtd = (options: string): string[] => [
  '-M',
  'q35',
  '-cpu',
  platformFor('amd64').qemu.cpu,
  '-device',
  `intel-iommu,intremap=on,aw-bits=48,${options}`,
];

/** What QEMU offers of the hardware that `--thorough` varies. */
const PEERS = {
  smmuv3: [
    { name: 'strict', machine: SMMU, append: 'iommu.strict=1' },
    { name: 'lazy', machine: SMMU, append: 'iommu.strict=0' },
  ],
  vtd: [
    { name: 'legacy, strict', machine: vtd('caching-mode=off'), append: 'iommu.strict=1' },
    { name: 'legacy, lazy', machine: vtd('caching-mode=off'), append: 'iommu.strict=0' },
    { name: 'legacy, caching mode', machine: vtd('caching-mode=on'), append: '' },
    {
      name: 'scalable, strict',
      machine: vtd('scalable-mode=on,fsts=on'),
      append: 'intel_iommu=sm_on iommu.strict=1',
    },
  ],
};

/**
 * @param kernel As the kernel options of `iommulab linux`; `{}` is Debian's.
 * @param only The name of one variant, and tests as for `--test`.
 */
export async function runOnPeer(
  iommu: keyof typeof PEERS,
  kernel: KernelOptions,
  only?: { variant: string; tests: readonly string[] },
): Promise<TestResult[]> {
  const results: TestResult[] = [];
  for (const variant of PEERS[iommu].filter(({ name }) => !only || name === only.variant)) {
    const machine = createMachine(iommu, { devices: PEER_DEVICES, sanitize: 'off' });
    const { cpu } = machine.platform;
    const tests = selectGuestTests({ wanted: only?.tests ?? [], thorough: true, machine: machine.describe() });
    await runOnMachine(machine, {
      kernel: await chooseKernel(cpu, kernel),
      work: { kind: 'tests', tests },
      load: [],
      add: [],
      append: [variant.append],
      cpus: 1,
      timeoutS: TIMEOUT_S,
      peer: (folder): Hardware => {
        writeFileSync(join(folder, 'disk.img'), '');
        truncateSync(join(folder, 'disk.img'), DISK_SIZE);
        return {
          ramSize: RAM_SIZE,
          machineArguments: [...variant.machine, ...QEMU_DEVICES],
          descriptors: [],
          kernelArguments: [],
        };
      },
      onConsole: () => undefined,
      onWarning: () => undefined,
      onResult: ({ name, status, message, output, seconds }) => {
        const result = { name, status, message, output, seconds };
        const skipped = result.output?.includes(NO_MODELS) && ({ status: 'skipped', message: NO_MODELS } as const);
        results.push({ machine: `QEMU's ${iommu}`, variant: variant.name, ...result, ...skipped });
      },
    }).finally(() => machine.close());
  }
  return results;
}
