/** What a stream's STE must say, given all that is attached to it. */
import { HostError } from '../../errno.js';
import { SmmuDomain } from './domain.js';
import type { SmmuUserDomain } from './user-domain.js';

export type Target = SmmuDomain | SmmuUserDomain | 'identity' | 'blocking';

export interface Plan {
  /** For requests without a PASID. */
  readonly base: Target;
  /** The driver's own first stages, by the index of their CD. */
  readonly contexts: ReadonlyMap<number, SmmuDomain>;
  readonly stage2: SmmuDomain | undefined;
  readonly config: 'abort' | 'bypass' | 'stage1' | 'stage2' | 'nested';
}

export const BLOCKED: Plan = { base: 'blocking', contexts: new Map(), stage2: undefined, config: 'abort' };

/** One STE has one second stage and one regime, so it is EINVAL to mix domains that differ in these. */
export function planOf(base: Target, pasids: ReadonlyMap<number, SmmuDomain>): Plan {
  const contexts = new Map(pasids);
  if (base instanceof SmmuDomain && base.shape.stage === 1) contexts.set(0, base);
  const first: SmmuDomain | undefined = contexts.get(0) ?? contexts.values().next().value;
  let stage2 = base === 'blocking' ? first?.parent : undefined;
  if (typeof base !== 'string') stage2 = base instanceof SmmuDomain && base.shape.stage === 2 ? base : base.parent;

  if (typeof base !== 'string' && !(base instanceof SmmuDomain)) {
    if (first) throw new HostError('EINVAL', "the PASIDs of a stream with a user's tables are the user's");
    if (base.config === 'abort') return { base, contexts, stage2: undefined, config: 'abort' };
    return { base, contexts, stage2, config: base.config === 'stage1' ? 'nested' : 'stage2' };
  }
  for (const { shape, parent } of contexts.values()) {
    if (shape.stage !== 1) throw new HostError('EINVAL', 'a PASID needs a stage 1 domain');
    if (parent !== stage2 || shape.el2 !== first?.shape.el2)
      throw new HostError('EINVAL', 'the domains of one device must share their second stage and their regime');
  }
  if (first) return { base, contexts, stage2, config: stage2 ? 'nested' : 'stage1' };
  return { base, contexts, stage2, config: stage2 ? 'stage2' : base === 'identity' ? 'bypass' : 'abort' };
}

export function isRecoverable(target: Target | undefined): boolean {
  return typeof target === 'object' && target.recoverable;
}
