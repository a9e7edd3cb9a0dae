/** Seeded fault injection. A model asks at each chance to fail, and the user's plan decides. */
import { Random } from '../../devices/core/random.js';

export const FAULT_KINDS = [
  'command-error',
  'queue-overflow',
  'walk-abort',
  'slow-invalidation',
  'lost-invalidation',
  'device-removal',
] as const;
export type FaultKind = (typeof FAULT_KINDS)[number];

export interface FaultPlan {
  readonly kind: FaultKind;
  /** The id of an IOMMU or, for a removal, of a device. */
  readonly target: string;
  /** How many chances to let pass first. */
  readonly after: number;
  /** From then on, one chance in so many strikes, at random. */
  readonly oneIn: number;
  /** How often it strikes in all. */
  readonly count: number;
  /** In nanoseconds, for a slow invalidation. */
  readonly delay: number;
}

export class Injector {
  private armed: { readonly plan: FaultPlan; chances: number; strikes: number }[] = [];
  private readonly struck = new Map<string, Record<string, number>>();
  private readonly random: Random;

  constructor(seed: number) {
    this.random = new Random(seed, 'injector');
  }

  /** Replaces an earlier plan of that kind for that target. */
  arm(plan: FaultPlan): void {
    this.armed = this.armed.filter((other) => other.plan.kind !== plan.kind || other.plan.target !== plan.target);
    this.armed.push({ plan, chances: 0, strikes: 0 });
  }

  /** One chance to fail. Returns the plan if the fault happens now. */
  strikes(kind: FaultKind, target: string): FaultPlan | undefined {
    for (const state of this.armed) {
      const { plan } = state;
      if (plan.kind !== kind || plan.target !== target || state.strikes >= plan.count) continue;
      if (++state.chances <= plan.after || this.random.below(plan.oneIn) !== 0) continue;
      state.strikes++;
      const counters = this.counters(target);
      this.struck.set(target, { ...counters, [`injected.${kind}`]: (counters[`injected.${kind}`] ?? 0) + 1 });
      return plan;
    }
    return undefined;
  }

  counters(target: string): Record<string, number> {
    return this.struck.get(target) ?? {};
  }
}
