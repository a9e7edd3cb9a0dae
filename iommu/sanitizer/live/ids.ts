/**
 * `id-leak`, from the life of every entry that holds an ID.
 *
 * An ID is live while a reachable, valid entry holds it. One that is not live may still belong to a domain that has no
 * device, so it counts as dead only once its table's memory has served another ID. An ID that is live again for the
 * same table is that domain coming back, as a default domain does. Any other return is a reuse. IDs have leaked when the
 * run ends with all of them handed out, many dead, and none reused since the last new one. An allocator that goes round
 * looks the same only for the moment before its first wrap, and that is why no checkpoint judges it.
 */
import { NO_PLACE, type Place } from '../../../devices/core/cpu-observer.js';
import type { Auditor } from '../auditor.js';

/** Drivers keep the first few IDs for themselves. */
const RESERVED_IDS = 4;

export interface IdRules {
  /** In the plural: `domain IDs`. */
  readonly noun: string;
  readonly section: string;
  /** How many the hardware has. */
  readonly count: number;
}

interface Life {
  holders: number;
  root: number;
  /** Its table has since served another ID. */
  superseded: boolean;
}

export class LiveIds {
  /** The place of the store that is being heard. */
  place: Place = NO_PLACE;
  private readonly lives = new Map<number, Life>();
  private readonly byRoot = new Map<number, Life>();
  private lowest = Infinity;
  private highest = 0;
  private reused = false;
  private lastRetirement: Place = NO_PLACE;

  constructor(
    private readonly auditor: Auditor,
    private readonly rules: IdRules,
  ) {
    auditor.context.sanitizer.onReview((occasion) => occasion === 'end' && this.review());
  }

  acquire(id: number, root: number): void {
    if (id >= this.rules.count) return;
    this.named(id);
    let life = this.lives.get(id);
    if (!life) this.reused = false;
    else if (life.root !== root || life.superseded) this.reused = true;
    if (life && this.byRoot.get(life.root) === life) this.byRoot.delete(life.root);
    life = Object.assign(life ?? { holders: 0 }, { root, superseded: false });
    life.holders++;
    const previous = this.byRoot.get(root);
    if (previous?.holders === 0) previous.superseded = true;
    this.lives.set(id, life);
    this.byRoot.set(root, life);
  }

  release(id: number): void {
    const life = this.lives.get(id);
    if (life && --life.holders === 0) this.lastRetirement = this.place;
  }

  /** An ID has turned up outside any entry, as in an invalidation. */
  named(id: number): void {
    if (id >= this.rules.count) return;
    this.lowest = Math.min(this.lowest, id);
    this.highest = Math.max(this.highest, id);
  }

  private review(): void {
    const { noun, section, count } = this.rules;
    if (!this.auditor.context.memory.cpu.sees.stores) return;
    // The very last IDs may go to domains that are never attached.
    const unseen = Math.min(2, Math.floor(count / 128));
    if (this.reused || this.highest < count - 1 - unseen || this.lowest >= RESERVED_IDS) return;
    const lives = [...this.lives.values()];
    const dead = lives.filter(({ superseded }) => superseded).length;
    if (lives.length < count / 2 || dead < count / 4) return;
    const live = lives.filter(({ holders }) => holders > 0).length;
    this.auditor.violation(
      'id-leak',
      section,
      noun,
      () => ({
        message:
          `The ${count} ${noun} are used up, although live entries hold only ${live}. ` +
          `At least ${dead} stood for tables that are gone, and have not been used again.`,
        needed: `${noun} that are freed with their domains`,
      }),
      { role: 'the last store that took one out of use', place: this.lastRetirement, circumstantial: true },
    );
  }
}
