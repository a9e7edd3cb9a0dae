/**
 * Guesses that a driver never takes an ID back: each device's IDs only ever rise, until the last one is near. It stands
 * in for `LiveIds` where the CPUs' stores are not seen.
 */
import type { State } from '../../devices/core/state.js';
import type { Auditor } from './auditor.js';
import type { IdRules, LiveIds } from './live/ids.js';

/** So many rising IDs for one user are no accident. */
const MIN_RISES = 3;
/** The very last IDs may go to configurations that no device ever uses. */
const UNSEEN_IDS = 3;
const MAX_USERS = 2 ** 16;

export class IdLedger {
  private readonly users = new Map<number, { readonly first: number; last: number; rises: number }>();
  private highest = 0;
  /** Some user has gone back to a lower ID, so IDs do come back. */
  private recycles = false;

  constructor(
    private readonly auditor: Auditor,
    private readonly rules: IdRules,
    private readonly live?: LiveIds,
  ) {
    auditor.atCheckpoint(() => this.review());
  }

  /** @param user Tells apart those that have one ID at a time, such as a stream and a PASID. */
  note(user: number, id: number): void {
    this.named(id);
    const known = this.users.get(user);
    if (known) {
      if (id < known.last) this.recycles = true;
      else if (id > known.last) known.rises++;
      known.last = id;
    } else if (this.users.size < MAX_USERS) this.users.set(user, { first: id, last: id, rises: 0 });
  }

  /** An ID has turned up with no user known, as in an invalidation. */
  named(id: number): void {
    this.highest = Math.max(this.highest, id);
    this.live?.named(id);
  }

  persist(state: State): void {
    state.map('users', this.users, MAX_USERS, (each, user) => [
      each.integer('user', user?.[0]),
      {
        first: each.integer('first', user?.[1].first),
        last: each.integer('last', user?.[1].last),
        rises: each.integer('rises', user?.[1].rises),
      },
    ]);
    this.highest = state.integer('highest', this.highest);
    this.recycles = state.boolean('recycles', this.recycles);
  }

  private review(): void {
    const { noun, section, count } = this.rules;
    if (this.live && this.auditor.context.memory.cpu.sees.stores) return;
    if (this.recycles || this.highest < count - UNSEEN_IDS) return;
    const climber = [...this.users.values()].find(({ rises }) => rises >= MIN_RISES);
    if (!climber) return;
    this.auditor.violation('id-leak', section, noun, () => ({
      message:
        `The ${count} ${noun} are running out: ${this.highest} has been reached, and none has been seen to come back. ` +
        `One device alone has had ${climber.rises + 1} of them in turn, from ${climber.first} up to ${climber.last}.`,
      needed: `${noun} that are freed when their last device is detached`,
    }));
  }
}
