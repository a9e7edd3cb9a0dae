/**
 * What a model can learn of the CPUs: their stores, cache cleans and barriers, and where in the code each was made.
 *
 * The CPUs run beside the models, so RAM is ahead of what a model has heard. Events are told in one order that agrees
 * with each CPU's own, never while a model is running, and always before a later register access or checkpoint. Every
 * answer here is as of the event that is being told, or else of the last one. So a rule judges a watched structure by
 * `read`, and never by RAM.
 *
 * A store may link in a table that nobody watches yet. A watch that is marked `links` closes that gap: after such a
 * store the CPU waits until the watcher has heard it, and the other CPUs stop at their next store. A watch that begins
 * then finds the table as it was linked, and misses nothing. Only a CPU that follows the link within the same instant
 * can get stores in first. They look as if they came before the link, so a rule that judges what a store publishes must
 * blame only stores of the same CPU.
 */

/** A call stack, as a small number. The same stack always has the same number within one boot. */
export type Place = number;
/** The code is not known, or is not the kernel's. */
export const NO_PLACE: Place = 0;

export const LINE_SIZE = 64;
export const MAX_CPUS = 8;

/** The observers for which a barrier holds. Each includes those before it. x86's barriers hold for the `system`. */
export const Domain = { none: 0, nonShareable: 1, inner: 2, outer: 3, system: 4 } as const;
export type Domain = (typeof Domain)[keyof typeof Domain];

/** `order` is Arm's DMB. `complete` is its DSB, which also orders, and x86's fences and locked instructions. */
export type BarrierKind = 'order' | 'complete';

/** Something that a CPU did. These never change, so they can be kept. */
export interface CpuAction {
  readonly cpu: number;
  readonly place: Place;
  /** How many barriers this CPU had made by then. It is for `barrierAfter`. */
  readonly epoch: number;
}

/**
 * One single-copy atomic store: 1, 2, 4, 8 or 16 bytes, naturally aligned. A store pair is two of them, DC ZVA and
 * `rep stosb` are one for each byte, and a 128-bit compare-and-swap is one. An atomic that changes nothing is not told.
 */
export interface Store extends CpuAction {
  readonly address: number;
  readonly size: number;
  /** They are equal if the store changed nothing, or if the watch began while it was under way. */
  readonly before: Uint8Array;
  readonly after: Uint8Array;
  /** It is ordered after all that its CPU did before, as Arm's STLR and CASL are. */
  readonly release: boolean;
  /** It went past the caches, so it needs no clean. */
  readonly uncached: boolean;
  /** It comes from the same instruction as the store before it. Hardware may see the two in either order. */
  readonly continues: boolean;
}

/** A clean of one line to the point of coherency. */
export interface Clean extends CpuAction {
  readonly address: number;
}

/** A barrier that orders stores. One that orders only loads is not told. */
export interface Barrier extends CpuAction {
  readonly kind: BarrierKind;
  readonly domain: Domain;
}

export interface RegisterWrite extends CpuAction {
  readonly release: boolean;
}

/** The past of a cache line. */
export interface Line {
  /** A store through a cacheable mapping has come since its last clean. */
  readonly dirty: boolean;
  /** The last store. If the line was not watched then, its place is often one frame, without the callers. */
  readonly store?: CpuAction;
  /** The clean that followed that store, where it is known. If the line was not watched then, it has no place. */
  readonly clean?: CpuAction;
}

export interface Watcher {
  /**
   * A store here may make further memory live, so the CPUs wait until it has been heard, unless it stores only zeroes.
   * That costs as much as a register access: leave it off for queues and for tables of the last level.
   */
  readonly links?: boolean;
  /** Hears each store that touches the range, once `read` and `line` show it. */
  store?(store: Store): void;
  /** Hears each clean of a line in the range. */
  clean?(clean: Clean): void;
}

export interface Watch {
  /** False if a CPU had already stored to the range since the present event. `read` then starts from that later state. */
  readonly exact: boolean;
  /** Nothing more is told, not even what the CPUs have done already. A second call does nothing. */
  end(): void;
}

/** What can be seen. It may change until the CPUs start, so ask when it matters, and not while a model is built. */
export interface CpuSight {
  readonly stores: boolean;
  /** If not, no line is ever dirty. */
  readonly cleans: boolean;
  readonly barriers: boolean;
  /** Stores may be seen out of order unless a barrier parts them, as on Arm. */
  readonly weakOrder: boolean;
}

export const BLIND: CpuSight = { stores: false, cleans: false, barriers: false, weakOrder: false };

export interface CpuObserver {
  readonly sees: CpuSight;
  /** The register write that is being served. There is none during a read, or in a timer that a write has armed. */
  readonly access: RegisterWrite | undefined;

  /** Watches may overlap. There is none if stores are not seen, if the range is not RAM, or past 128 MiB in all. */
  watch(address: number, size: number, watcher: Watcher): Watch | undefined;
  /** Reads watched memory at a 4-aligned address. It returns false if a line of it is not watched. */
  read(address: number, words: Uint32Array): boolean;
  /**
   * The same, but each dirty line reads as it did when it was last clean: the oldest that hardware without coherency
   * may see. It also returns false if a line has been dirty since before its watch began.
   */
  readCleaned(address: number, words: Uint32Array): boolean;
  /** The line that holds an address, watched or not. It is undefined where that cannot be told as of now. */
  line(address: number): Line | undefined;
  /** The place of the last store to a 4-byte word. If none has been heard, it is that of the last store to its line. */
  placeOf(address: number): Place;

  /** The widest domain of the barriers, of this kind or stronger, that the action's own CPU has made since. */
  barrierAfter(action: CpuAction, kind?: BarrierKind): Domain;
  /** Of the barriers that a CPU makes between two other events, only the last of each kind and domain may be told. */
  onBarrier(listener: (barrier: Barrier) => void): () => void;

  /** The address of the instruction, and then the return addresses of its callers, innermost first. */
  addressesOf(place: Place): readonly bigint[];
}

/** Turns words that were read at `address` after a store into what they were before it. */
export function undoStore(store: Store, address: number, words: Uint32Array): void {
  store.before.forEach((byte, index) => {
    const at = store.address + index - address;
    if (at < 0 || at >= 4 * words.length) return;
    const shift = 8 * (at & 3);
    words[at >>> 2] = (words[at >>> 2] & ~(0xff << shift)) | (byte << shift);
  });
}
