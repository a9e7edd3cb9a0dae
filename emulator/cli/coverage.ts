/** `--coverage`: the file that a run leaves, and the shares for its summary. */
import { existsSync } from 'node:fs';
import { Coverage, formatLcov, type Share, sharesOf } from '../linux/coverage/index.js';
import type { GuestKernel } from '../linux/kernel/choose.js';
import { kernelSymbols } from '../linux/symbols/index.js';
import type { Machine } from '../machine/machine.js';
import { IOMMU_TYPES } from '../machine/registry.js';
import { onExit } from '../util/cleanup.js';
import { writeOutput } from './output.js';

export interface CoverageFile {
  /** Each boot adds to it. */
  readonly coverage: Coverage;
  /** Writes the file, and returns the share of each file of the drivers of the machine's IOMMUs. */
  finish(): Share[];
}

/** Refuses a kernel without line tables and a bad path before any boot. A run that is stopped leaves what it has. */
export async function coverageFile(path: string, kernel: GuestKernel, machine: Machine): Promise<CoverageFile> {
  const symbols = kernelSymbols(kernel);
  const coverage = await Coverage.of(symbols);
  // The tree may have moved since the build.
  const source = [kernel.source, (await symbols.object())?.top].find((each) => each && existsSync(each));
  const types = new Set(machine.describe().iommus.map(({ type }) => type));
  const paths = IOMMU_TYPES.filter(({ name }) => types.has(name)).flatMap(({ driverFiles }) => driverFiles);
  writeOutput(path, '');
  const write = onExit(() => writeOutput(path, formatLcov(coverage.files(), source)));
  return {
    coverage,
    finish() {
      write();
      return sharesOf(coverage.files(), paths);
    },
  };
}
