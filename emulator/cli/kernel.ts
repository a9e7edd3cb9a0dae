/** `iommulab kernel`: builds a test kernel and prints its paths. */
import type { Command } from 'commander';
import type { KernelOptions } from '../linux/kernel/choose.js';
import { addBuildOptions } from './kernel-options.js';
import { examples, printJson, printLine, table } from './output.js';

interface KernelFlags extends Pick<KernelOptions, 'debugKernel' | 'kconfig'> {
  readonly board: string;
  readonly json?: boolean;
}

export function addKernelCommand(program: Command): void {
  const command = program
    .command('kernel')
    .description('build a small test kernel from source, and print its paths')
    .argument('<SOURCE>', "a Linux source tree, or stable or backports for Debian's source of that suite")
    .requiredOption('--board <MACHINE>', 'the board or machine file that is to boot it');
  addBuildOptions(command)
    .option('--json', 'print the paths as JSON')
    .addHelpText(
      'after',
      examples(
        'kernel ~/linux --board smmuv3',
        'kernel backports --board vtd --debug-kernel --json',
        'kernel ~/linux --board vtd --kconfig CONFIG_IOMMU_DEFAULT_DMA_STRICT=y',
      ),
    )
    .action(kernel);
}

async function kernel(source: string, { board, debugKernel, kconfig, json }: KernelFlags): Promise<void> {
  const { refuseSnapshot } = await import('../machine/create.js');
  const { loadMachine } = await import('../snapshot/load.js');
  const { testKernel } = await import('../linux/kernel/test-kernel.js');
  refuseSnapshot(board);
  const machine = await loadMachine(board, {});
  machine.close();
  const built = await testKernel(machine.platform.cpu, { source, debug: debugKernel, kconfig });
  if (json) printJson(built);
  else printLine(table(Object.entries(built)));
}
