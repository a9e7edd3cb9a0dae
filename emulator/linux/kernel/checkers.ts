/** The kernel's own checkers, as its configuration shows them. */
import type { Config } from './kconfig.js';

/** The option of each checker that prints reports. */
const CHECKERS = {
  kasan: 'KASAN',
  ubsan: 'UBSAN',
  lockdep: 'PROVE_LOCKING',
  'sleep-in-atomic': 'DEBUG_ATOMIC_SLEEP',
  'debug-list': 'DEBUG_LIST',
  'debug-objects': 'DEBUG_OBJECTS',
  'dma-debug': 'DMA_API_DEBUG',
  kmemleak: 'DEBUG_KMEMLEAK',
};
/** These print nothing, but make bugs show. */
const AIDS = { 'fault injection': 'FAULT_INJECTION', 'stack patterns': 'INIT_STACK_ALL_PATTERN' };

export type Checker = keyof typeof CHECKERS;

export function checkersIn(config: Config | undefined): Checker[] {
  return (Object.keys(CHECKERS) as Checker[]).filter((name) => config?.get(CHECKERS[name]) === 'y');
}

/** What `--debug-kernel` promises and a kernel does not have. */
export function checkersMissingFrom(config: Config): string[] {
  return Object.entries({ ...CHECKERS, ...AIDS }).flatMap(([name, option]) => (config.get(option) === 'y' ? [] : name));
}
