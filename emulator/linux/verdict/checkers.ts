/** The kernel's own checkers: how they show in its log, what they cost, and which have switched themselves off. */
import type { Checker } from '../kernel/checkers.js';

interface Traits {
  /** What tells its reports from others, in their first lines. */
  readonly reports?: RegExp;
  /** What it prints as it starts, and as it gives up. */
  readonly starts?: RegExp;
  readonly stops?: RegExp;
  /** How many times longer a kernel with it may take. */
  readonly slowdown?: number;
}

const TRAITS: Record<Checker, Traits> = {
  kasan: { reports: /(?<=BUG: )KASAN/, starts: /KernelAddressSanitizer initialized/, slowdown: 5 },
  ubsan: { reports: /UBSAN/ },
  lockdep: {
    reports:
      /circular locking|recursive locking|lock order detected|inconsistent lock state|irq lock inversion|bad unlock balance|bad contention|Nested lock|held lock freed|still has locks held|lock held when returning|Invalid wait context|non-static key|suspicious RCU usage|DEBUG_LOCKS_WARN_ON|MAX_(LOCK|STACK_TRACE)\w+ too low/,
    starts: /Lock dependency validator/,
    slowdown: 3,
  },
  'sleep-in-atomic': {
    reports: /sleeping function called|scheduling while atomic|do not call blocking ops/,
  },
  'debug-list': { reports: /list_(add|del)(?= corruption| double add)/ },
  'debug-objects': { reports: /ODEBUG/, stops: /ODEBUG disabled/ },
  'dma-debug': {
    reports: /DMA-API/,
    starts: /DMA-API: debugging enabled/,
    stops: /DMA-API: (debugging out of memory|debugging disabled|cacheline tracking ENOMEM)/,
  },
  kmemleak: {
    starts: /Kernel memory leak detector initialized/,
    stops: /Kernel memory leak detector disabled/,
    slowdown: 3,
  },
};

export const CHECKERS = Object.keys(TRAITS) as Checker[];

/** The checker whose report has this title, and the words that show it. */
export function checkerOf(title: string): { checker: Checker; words: string } | undefined {
  for (const checker of CHECKERS) {
    const words = TRAITS[checker].reports?.exec(title)?.[0];
    if (words) return { checker, words };
  }
  return undefined;
}

/** Those of one boot. A kernel that came without its configuration shows most of them by what it prints. */
export class Checkers {
  readonly present: Set<Checker>;
  private readonly off = new Set<Checker>();
  private readonly announced = new Set<Checker>();

  /** @param configured Those that the kernel's configuration names. */
  constructor(configured: readonly Checker[] = []) {
    this.present = new Set(configured);
  }

  /** By how much our time-outs grow. */
  get slowdown(): number {
    return Math.max(1, ...[...this.present].map((checker) => TRAITS[checker].slowdown ?? 1));
  }

  /** Takes whole lines that the kernel has printed. */
  see(text: string): void {
    for (const checker of CHECKERS) {
      const { starts, stops } = TRAITS[checker];
      if (starts?.test(text)) this.present.add(checker);
      if (stops?.test(text)) this.switchedOff(checker);
    }
  }

  switchedOff(checker: Checker): void {
    this.off.add(checker);
  }

  isOn(checker: Checker): boolean {
    return this.present.has(checker) && !this.off.has(checker);
  }

  /** Those that have switched themselves off since the last call. */
  takeSwitchedOff(): Checker[] {
    const news = [...this.off].filter((checker) => !this.announced.has(checker));
    for (const checker of news) this.announced.add(checker);
    return news;
  }
}
