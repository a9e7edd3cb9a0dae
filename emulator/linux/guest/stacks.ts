/** Lets the findings of one boot name the code that they blame. */
import { closeSync, openSync, readSync } from 'node:fs';
import { MiB } from '../../../devices/core/bits.js';
import type { Frame } from '../../../devices/core/frame.js';
import type { Machine } from '../../machine/machine.js';
import { Serial } from '../../util/serial.js';
import { type KernelSymbols, type LoadedModules, readableStack, Symbolizer } from '../symbols/index.js';

/** The kernel is loaded near the start of RAM, and its symbol table follows its code. */
const KERNEL_REACH = 192 * MiB;

function startOf(ramFile: number): Buffer {
  const start = Buffer.allocUnsafe(KERNEL_REACH);
  return start.subarray(0, readSync(ramFile, start, 0, start.length, 0));
}

/** Names all the stacks that were asked for while it was busy in one go, since each go starts programs. */
function inBatches(symbolizer: Symbolizer): (addresses: readonly bigint[]) => Promise<Frame[]> {
  const queue = new Serial();
  let batch: { stacks: (readonly bigint[])[]; named: Promise<Frame[][]> } | undefined;
  return async (addresses) => {
    const stacks = batch?.stacks ?? [];
    batch ??= {
      stacks,
      named: queue.run(() => {
        batch = undefined;
        return symbolizer.stacks(stacks);
      }),
    };
    const index = stacks.push(addresses) - 1;
    return (await batch.named)[index];
  };
}

/**
 * @param ramFile The file behind the guest's RAM.
 * @returns What to call when the boot has ended, and the sanitizer has had its last look.
 */
export function nameStacks(
  { sanitizer, cpu }: Machine,
  symbols: KernelSymbols,
  modules: LoadedModules,
  ramFile: number,
): () => void {
  // The last findings are named after the guest's own descriptor has gone.
  const ram = openSync(`/proc/self/fd/${ramFile}`, 'r');
  const framesOf = inBatches(new Symbolizer(symbols, modules, () => startOf(ram)));
  sanitizer.nameWith(async (place) => {
    const frames = await framesOf(cpu.addressesOf(place));
    return { frames, shown: readableStack(frames) };
  });
  return () => {
    modules.reports.complete();
    void sanitizer.settled().finally(() => closeSync(ram));
  };
}
