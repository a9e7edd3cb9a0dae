/** The kernel's own checkers: which of them a kernel has, what they cost, and which have switched themselves off. */

interface Traits {
  /** The Kconfig option, without `CONFIG_`. */
  readonly option: string;
  /** What tells its reports from others, in their first lines. */
  readonly reports?: RegExp;
  /** What it prints as it starts, and as it gives up. */
  readonly starts?: RegExp;
  readonly stops?: RegExp;
  /** How many times longer a kernel with it may take. */
  readonly slowdown?: number;
}

const TRAITS = {
  kasan: { option: 'KASAN', reports: /KASAN/, starts: /KernelAddressSanitizer initialized/, slowdown: 5 },
  ubsan: { option: 'UBSAN', reports: /UBSAN/ },
  lockdep: {
    option: 'PROVE_LOCKING',
    reports:
      /circular locking|recursive locking|lock order detected|inconsistent lock state|irq lock inversion|bad unlock balance|bad contention|Nested lock|held lock freed|still has locks held|lock held when returning|Invalid wait context|non-static key|suspicious RCU usage|DEBUG_LOCKS_WARN_ON|MAX_(LOCK|STACK_TRACE)\w+ too low/,
    starts: /Lock dependency validator/,
    slowdown: 3,
  },
  'sleep-in-atomic': {
    option: 'DEBUG_ATOMIC_SLEEP',
    reports: /sleeping function called|scheduling while atomic|do not call blocking ops/,
  },
  'debug-list': { option: 'DEBUG_LIST', reports: /list_(add|del)(?= corruption| double add)/ },
  'debug-objects': { option: 'DEBUG_OBJECTS', reports: /ODEBUG/, stops: /ODEBUG disabled/ },
  'dma-debug': {
    option: 'DMA_API_DEBUG',
    reports: /DMA-API/,
    starts: /DMA-API: debugging enabled/,
    stops: /DMA-API: (debugging out of memory|debugging disabled|cacheline tracking ENOMEM)/,
  },
  kmemleak: {
    option: 'DEBUG_KMEMLEAK',
    starts: /Kernel memory leak detector initialized/,
    stops: /Kernel memory leak detector disabled/,
    slowdown: 3,
  },
} satisfies Record<string, Traits>;

export type Checker = keyof typeof TRAITS;
export const CHECKERS = Object.keys(TRAITS) as Checker[];

function traitsOf(checker: Checker): Traits {
  return TRAITS[checker];
}

/** The checker whose report has this title, and the words that show it. */
export function checkerOf(title: string): { checker: Checker; words: string } | undefined {
  for (const checker of CHECKERS) {
    const words = traitsOf(checker).reports?.exec(title)?.[0];
    if (words) return { checker, words };
  }
  return undefined;
}

/** Those of one boot. A kernel that came without its configuration shows most of them by what it prints. */
export class Checkers {
  readonly present = new Set<Checker>();
  private readonly off = new Set<Checker>();
  private readonly announced = new Set<Checker>();

  /** @param config The kernel's options, without `CONFIG_`. */
  constructor(config?: ReadonlyMap<string, string>) {
    for (const checker of CHECKERS) if (config?.get(TRAITS[checker].option) === 'y') this.present.add(checker);
  }

  /** By how much our time-outs grow. */
  get slowdown(): number {
    return Math.max(1, ...[...this.present].map((checker) => traitsOf(checker).slowdown ?? 1));
  }

  /** Takes whole lines that the kernel has printed. */
  see(text: string): void {
    for (const checker of CHECKERS) {
      const { starts, stops } = traitsOf(checker);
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
