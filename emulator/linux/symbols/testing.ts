/** A tiny stand-in for a kernel, compiled with the host's C compiler. */
import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Modules } from '../kernel/modules.js';
import { hostArch } from '../tools/arch.js';
import type { SymbolSources } from './kernel-symbols.js';

const SOURCES = {
  'include/linux/io.h': [
    'static inline __attribute__((always_inline)) void writel(int value, volatile int *address) {',
    '  *address = value;',
    '}',
  ],
  'init/main.c': ['void start_kernel(void) {}'],
  'drivers/iommu/unit.c': [
    '#include <linux/io.h>',
    'static inline __attribute__((always_inline)) void ring(volatile int *doorbell) {',
    '  writel(0x1234, doorbell);',
    '}',
    'void submit(volatile int *doorbell) {',
    '  ring(doorbell);',
    '}',
    'int never(int number) {',
    '  return number * 3;',
    '}',
  ],
  'drivers/vfio/extra.c': [
    '__attribute__((section(".modinfo"))) const char license[] = "license=GPL";',
    'int extra_open(int number) { return number + 1; }',
    '__attribute__((section(".init.text"))) int extra_init(int number) { return number + 2; }',
  ],
};

/** Builds outside the source folder, as test kernels are. */
export function tinyKernel(folder: string, debug = '-g1'): SymbolSources & { vmlinux: string } {
  for (const [path, lines] of Object.entries(SOURCES)) {
    mkdirSync(dirname(join(folder, 'source', path)), { recursive: true });
    writeFileSync(join(folder, 'source', path), `${lines.join('\n')}\n`);
  }
  const cwd = join(folder, 'build');
  mkdirSync(join(cwd, 'drivers/vfio'), { recursive: true });
  const compile = (...args: string[]): unknown =>
    execFileSync('cc', [debug, '-O1', '-I../source/include', ...args], { cwd });
  const linked = ['-nostdlib', '-static', '-Wl,-e,start_kernel'];
  compile(...linked, '../source/init/main.c', '../source/drivers/iommu/unit.c', '-o', 'vmlinux');
  compile('-c', '../source/drivers/vfio/extra.c', '-o', 'drivers/vfio/extra.ko');
  const vmlinux = join(cwd, 'vmlinux');
  return { arch: hostArch(), image: vmlinux, vmlinux, modules: new Modules(cwd) };
}
