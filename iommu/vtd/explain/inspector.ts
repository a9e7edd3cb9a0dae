import type { Inspector, Probe, Space, Walk } from '../../common/explanation.js';
import { ifDifferent } from '../../common/steps.js';
import type { Parts } from '../parts.js';
import { DryRun } from '../translation/dry-run.js';
import { CachedRun } from './cached.js';
import { decide, settingsOf } from './outcome.js';
import { Spaces } from './spaces.js';
import { Tree } from './tree.js';

/** Runs each probe twice: on the tables in memory alone, and with the unit's caches in front of them. */
export class VtdInspector implements Inspector {
  private readonly fresh: DryRun;
  private readonly cached: CachedRun;

  constructor(private readonly parts: Parts) {
    this.fresh = new DryRun(parts);
    this.cached = new CachedRun(parts);
  }

  explain(probe: Probe): Walk {
    const { fresh, cached } = this;
    const settings = settingsOf(this.parts, probe);
    const decision = decide(fresh, probe, fresh.run(probe), settings);
    const { outcome } = decision;
    const { verdict, entries } = cached.answer(probe);
    const cachedOutcome = decide(cached.run, probe, verdict, settings).outcome;
    return {
      outcome,
      steps: new Tree(fresh, probe, decision).build(settings),
      caches: entries,
      ...ifDifferent(outcome, cachedOutcome),
    };
  }

  spaces(streamId: number, limit: number): Space[] {
    return new Spaces(this.parts, this.fresh).of(streamId, limit);
  }
}
