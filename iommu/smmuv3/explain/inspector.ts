/** Explains an access by running the real translation twice: on the tables alone, and on the caches as they are. */
import { addressOf, hex } from '../../../devices/core/bits.js';
import type { Inspector, Outcome, Probe, Space, Step, Walk } from '../../common/explanation.js';
import { ifDifferent } from '../../common/steps.js';
import { EVENT_MEANINGS } from '../log/meanings.js';
import type { Parts } from '../parts.js';
import { DryRun, type Journal } from '../translation/dry-run.js';
import { Fault, Transaction } from '../translation/transaction.js';
import { CachedRun } from './cached.js';
import { verdictOf } from './outcome.js';
import { Spaces } from './spaces.js';
import { Tree } from './tree.js';

const KINDS = { none: 'untranslated', request: 'ats-request', translated: 'translated' } as const;

export class SmmuInspector implements Inspector {
  private readonly tables: DryRun;
  private readonly caches: CachedRun;
  private readonly addressSpaces: Spaces;

  constructor(private readonly parts: Parts) {
    this.tables = new DryRun(parts.context, parts);
    this.caches = new CachedRun(parts);
    this.addressSpaces = new Spaces(parts, this.tables);
  }

  explain(probe: Probe): Walk {
    const { parts } = this;
    const transaction = transactionOf(probe);
    const journal = this.tables.begin();
    const result = this.tables.translator.translate(transaction);
    const tree = new Tree(parts, transaction, probe.offset, journal, result);
    const { step, field, consequence } = verdictOf({ parts, transaction, journal, tree }, result);
    step.decisive = field;
    const cause = `${fieldName(step, field)} is ${step.fields[field]}, so ${consequence}`;
    const outcome = outcomeOf(probe, result, journal, cause);

    const cached = this.caches.run(transactionOf(probe));
    const cachedOutcome = outcomeOf(probe, cached.result, cached.journal, cached.cause);
    return { outcome, steps: tree.steps, caches: cached.entries, ...ifDifferent(outcome, cachedOutcome) };
  }

  spaces(streamId: number, limit: number): Space[] {
    return this.addressSpaces.of(streamId, limit);
  }
}

function transactionOf({ ats, streamId, pasid, page, write, privileged, execute }: Probe): Transaction {
  return new Transaction()
    .begin(KINDS[ats ?? 'none'], streamId, pasid, page, write)
    .withAttributes(privileged, execute);
}

function fieldName({ name }: Step, field: string): string {
  return name.startsWith('stage') ? `${field} of the ${name} descriptor` : `${name}.${field}`;
}

function outcomeOf({ offset, ats }: Probe, result: number | Fault, { walks }: Journal, cause: string): Outcome {
  if (!(result instanceof Fault)) {
    const physical = hex(addressOf(result, offset));
    return { result: walks.length > 0 ? 'translated' : 'bypassed', physical, reason: `${cause}.` };
  }
  const { event, policy, details } = result;
  const section = event && { section: `SMMUv3 ${EVENT_MEANINGS[event].section}` };
  const ending = (how: Outcome['result'], remark?: string): Outcome => ({
    result: how,
    fault: event ?? 'abort',
    reason: `${cause}.${remark ? ` ${remark}.` : ''}`,
    ...section,
  });
  if (ats === 'request')
    return ending('faulted', event === 'F_BAD_ATS_TREQ' ? undefined : 'Only the answer to the device says so');
  const [stall, record] = details.ipa === undefined ? ['CD.S', 'CD.R'] : ['STE.S2S', 'STE.S2R'];
  if (policy.stall) return ending('stalled', `${stall} is 1, so the access waits for a CMD_RESUME`);
  if (!policy.abort) {
    const silence = policy.record ? '' : ', and CD.R is 0, so no event is recorded';
    return ending('discarded', `CD.A is 0, so a read gives zeros and a write is ignored${silence}`);
  }
  if (event && policy.record) return ending('faulted');
  // Only a fault of a walk has a class.
  const why = details.faultClass ? record : event === 'C_BAD_STREAMID' && !ats && 'CR2.RECINVSID';
  return ending('faulted', why ? `${why} is 0, so no event is recorded` : 'No event is recorded');
}
