import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import type { Store } from '../../../devices/core/cpu-observer.js';
import { chooseKernel } from '../../linux/kernel/choose.js';
import { runOnMachine } from '../../linux/run.js';
import { kernelSymbols, LoadedModules, Symbolizer } from '../../linux/symbols/index.js';
import { compileGuestProgram } from '../../linux/tools/index.js';
import { loadMachine } from '../../snapshot/load.js';
import { packagePath } from '../../util/paths.js';

const GO = 4092;
const ZEROES = Array.from({ length: 64 }, (_, index) => `${64 + index}:1 0>0${index > 0 ? ' continues' : ''}`);

/** What linux/cpu/testing/probe.c does, as `offset:size before>after`. */
const EVENTS = {
  smmuv3: [
    ...['0:8 0>1', '8:8 0>2 continues', '16:4 0>1', '20:4 0>2 continues'],
    ...['24:8 0>2 release', '24:8 2>3', '24:8 3>1 release', '32:16 0>20000000000000001'],
    ...['clean 0', ...ZEROES],
  ],
  vtd: [
    ...['0:8 0>1', '8:4 0>2', '0:8 1>3', '0:8 3>4', '16:16 0>50000000000000004'],
    ...['32:8 0>7', '40:8 0>7 continues', '48:1 0>4', '49:1 0>0', 'clean 0', ...ZEROES],
  ],
  dra7: ['0:8 0>200000001', '8:4 0>1', '12:4 0>2', '16:1 0>2'],
};

function textOf({ address, size, before, after, release, continues, uncached }: Store): string {
  const [from, to] = [before, after].map((bytes) => BigInt(`0x${Buffer.from(bytes).reverse().toString('hex')}`));
  const flags = Object.entries({ release, continues, uncached }).flatMap(([name, set]) => (set ? name : []));
  return [`${address % 4096}:${size} ${from.toString(16)}>${to.toString(16)}`, ...flags].join(' ');
}

test.each(['smmuv3', 'vtd', 'dra7'] as const)(
  "the plugin sees what Debian's kernel and a program do on %s",
  async (board) => {
    const machine = await loadMachine(board, {});
    const { cpu, memory, platform } = machine;
    const kernel = await chooseKernel(platform.cpu, {});
    const probe = await compileGuestProgram(platform.cpu, [packagePath('emulator/linux/cpu/testing/probe.c')]);
    const events: string[] = [];
    const results: string[] = [];
    let [zeroed, last, ram, ranges = []] = [];

    function watch(page: number): void {
      zeroed = cpu.line(page + 2048);
      cpu.watch(page, 4096, {
        store(store) {
          if (store.address === page + GO) last ??= { barrier: cpu.barrierAfter(cpu.line(page)!.store!) };
          else if (!last) events.push(textOf(store));
        },
        clean: ({ address }) => last ?? events.push(`clean ${address - page}`),
      });
      memory.writeWords(page + GO, Uint32Array.of(1));
    }
    await runOnMachine(machine, {
      ...{ kernel, load: [], add: [], append: [], cpus: 2 },
      coverage: { add: (more) => (ranges = ranges.concat(more)) },
      work: { kind: 'script', path: 'probe', contents: readFileSync(probe), onOutput: (text) => watch(Number(text)) },
      monitor: {
        modules: [],
        watch: () => () => {
          ram = Buffer.from(memory.readBytes(platform.memoryMap.ramBase, 128 * 2 ** 20));
        },
      },
      onConsole: () => undefined,
      onWarning: (text) => results.push(text),
      onResult: ({ status }) => results.push(status),
    });

    expect(results).toEqual(['passed']);
    expect(events).toEqual(EVENTS[board]);
    // On dra7 the last store to that line follows the barrier.
    if (board !== 'dra7') expect(last.barrier).toBe(4);
    // The kernel zeroed the page before anybody watched it.
    expect(zeroed.dirty).toBe(true);
    const addresses = cpu.addressesOf(zeroed.store.place);
    const [stack] = await new Symbolizer(kernelSymbols(kernel), new LoadedModules(), () => ram).stacks([addresses]);
    expect(stack.map((frame) => frame.function).join(' ')).toMatch(
      /(clear_page|memset).* shmem_fault .*handle_mm_fault .*mmap/,
    );
    const hasRun = (address: bigint): boolean => ranges.some(({ start, end }) => start <= address && address < end);
    expect(addresses.filter((address) => !hasRun(address))).toEqual([]);
  },
);
