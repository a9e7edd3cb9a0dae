/** One IOMMU's way to the sanitizer. With the sanitizer off it attaches to nothing and costs nothing. */
import type { JsonObject } from '../../devices/core/component.js';
import { NO_PLACE } from '../../devices/core/cpu-observer.js';
import type { RegisterFile } from '../../devices/core/register-file.js';
import type { Cache, CacheEntry } from '../common/cache.js';
import type { Descriptor } from '../common/descriptor.js';
import type { IommuContext } from '../common/iommu.js';
import { Culprits } from './culprits.js';
import type { Blame } from './places.js';
import type { Policy } from './policy.js';
import type { Rule } from './rules.js';
import { TagSpace, type TagRules } from './tag-space.js';
import { Watch } from './watch.js';

export interface Violation {
  /** What happened, in whole sentences, for someone who has the driver's source and the specification but not ours. */
  readonly message: string;
  /** The invalidations that came near, where one was missing. */
  readonly misses?: readonly string[];
  /** What would have been right. */
  readonly needed?: string;
  readonly facts?: JsonObject;
}

/** A walk-cache entry, to be told when the address of its table turns up again. */
export interface TableHolder {
  readonly watch: AnyWatch;
  readonly slot: CacheEntry<unknown>;
}

/** What one cache's watch may ask of another's. */
export interface AnyWatch {
  holdsStale(tag: number, key: number): boolean;
  reused(slot: CacheEntry<unknown>, table: number, use: string): void;
}

/** The place at fault, or that and then others which belong to the story. */
export type Blamed = Blame | readonly Blame[];

/** Reports a rule that one register or command breaks by itself. `text` is a clause, which becomes the message. */
export type Violate = (rule: Rule, section: string, text: string, blamed?: Blamed) => void;

export const MAX_TABLES = 2 ** 16;

export class Auditor {
  readonly enabled: boolean;
  readonly culprits: Culprits;
  /** The endpoint whose request is being served. The model sets it, and clears it for work of its own. */
  device: string | undefined = undefined;
  /** By the table's address. */
  readonly tables = new Map<number, TableHolder>();
  /** By the name of their cache. */
  readonly watches: Record<string, AnyWatch> = {};
  /** By length in words, so that looking at a descriptor that has not changed allocates nothing. */
  private readonly scratch: (Uint32Array | undefined)[] = [];

  constructor(
    readonly context: Pick<IommuContext, 'id' | 'seed' | 'clock' | 'trace' | 'memory' | 'sanitizer'>,
    registers?: RegisterFile,
  ) {
    this.culprits = new Culprits(context, registers);
    this.enabled = context.sanitizer.enabled;
  }

  watch<Value, TagField extends string>(
    cache: Cache<Value, TagField>,
    policy: Policy<Value, TagField>,
  ): Watch<Value, TagField> | undefined {
    if (!this.enabled) return undefined;
    const watch = new Watch(this, cache, policy);
    cache.observer = this.watches[cache.name] = watch;
    this.context.sanitizer.onReview((occasion) => watch.review(occasion));
    return watch;
  }

  /** Has `route` serve a request, with its device named in whatever is found meanwhile. */
  serve<Request extends { device: string }, Answer>(request: Request, route: (request: Request) => Answer): Answer {
    this.device = request.device;
    const answer = route(request);
    this.device = undefined;
    return answer;
  }

  tagSpace(rules: TagRules): TagSpace {
    return new TagSpace(this, rules);
  }

  /** For what is wrong only once software says that it is done, such as a request that nobody has answered. */
  atCheckpoint(check: () => void): void {
    this.context.sanitizer.onReview((occasion) => occasion === 'checkpoint' && check());
  }

  /**
   * Reports a broken rule, and traces it as a guest error.
   * @param cause Occurrences with the same rule and cause fold into one finding, so it holds no address or ID.
   * @param blamed By default, or where its place is not known, the command or register write that is being served.
   */
  violation(rule: Rule, section: string, cause: string, explain: () => Violation, blamed: Blamed = []): void {
    const { id, trace, sanitizer } = this.context;
    if (trace.guestErrors.active && !sanitizer.inDryRun) trace.guestError(id, explain().message);
    const words = (): JsonObject & { message: string } => {
      const { message, misses, needed, facts } = explain();
      const near = misses?.length
        ? ['Invalidations that came near:', ...misses.map((miss) => `  ${miss}`)]
        : ['No invalidation came near.'];
      const lines = [message, ...(misses ? near : []), ...(needed ? [`Needed: ${needed}.`] : []), `See ${section}.`];
      return { message: lines.join('\n'), device: this.device, ...facts, nearMisses: misses, needed, section };
    };
    const known = sanitizer.namesPlaces ? [blamed].flat().filter(({ place }) => place !== NO_PLACE) : [];
    sanitizer.report(rule, id, cause, words, known.length > 0 ? known : [this.culprits.byDefault(!!this.device)]);
  }

  /** @param numbers What to leave out of a text for its cause, so that texts which differ only in that fold into one. */
  citing(specification: string, numbers: RegExp): Violate {
    return (rule, section, text, blamed) =>
      this.violation(
        rule,
        `${specification} ${section}`,
        text.replace(numbers, ''),
        () => ({
          message: `${text[0].toUpperCase()}${text.slice(1)}.`,
        }),
        blamed,
      );
  }

  /** What a descriptor reads as now, if that differs. Memory that is gone reads as zero. */
  changeOf({ address, words }: Descriptor): Uint32Array | undefined {
    if (this.context.memory.stillHolds(address, words)) return undefined;
    const now = (this.scratch[words.length] ??= new Uint32Array(words.length));
    if (!this.context.memory.readWords(address, now)) now.fill(0);
    for (let i = 0; i < now.length; i++) if (now[i] !== words[i]) return now.slice();
    return undefined;
  }

  noteTable(address: number, holder: TableHolder): void {
    if (this.tables.size >= MAX_TABLES) this.tables.clear();
    this.tables.set(address, holder);
  }
}
