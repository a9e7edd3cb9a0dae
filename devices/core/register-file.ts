/** The live state of a block of declared registers, with their access rules applied to software's reads and writes. */
import { allOnes, hex, join64, split64 } from './bits.js';
import { type CpuObserver, NO_PLACE, type Place } from './cpu-observer.js';
import { bytesOf, wordsOf, type Field } from './layout.js';
import type { MmioHandler } from './mmio.js';
import type { AnyRegister, RegisterBlock, RegisterField } from './register.js';
import type { State } from './state.js';
import type { Trace } from './trace.js';

/** One write by software to one register, as its hook sees it. It may cover only some of the register's bytes. */
export class RegisterWrite {
  /** The register's words before the write. */
  readonly previous: number[] = [0, 0];
  /** The bits as software wrote them, whatever the access rules; zero in the bytes that it left alone. */
  readonly data: number[] = [0, 0];
  /** Ones in the bytes that were written. */
  readonly mask: number[] = [0, 0];

  before(field: Field): number {
    return field.get(this.previous);
  }

  written(field: Field): number {
    return field.get(this.data);
  }

  covers(field: Field): boolean {
    return field.isSet(this.mask);
  }
}

interface Hooks {
  read?: () => void;
  accept?: (write: RegisterWrite) => boolean;
  write?: (write: RegisterWrite) => void;
}

/** What follows from a declaration alone, and is shared by all its files. Masks are indexed by byte offset. */
interface Plan {
  readonly owners: Map<number, AnyRegister>;
  readonly names: Map<AnyRegister, string>;
  readonly writable: Uint32Array;
  readonly initial: Uint32Array;
  readonly clearable: Uint8Array;
  readonly sticky: Uint8Array;
}

const plans = new WeakMap<RegisterBlock, Plan>();

function planOf(block: RegisterBlock): Plan {
  const known = plans.get(block);
  if (known) return known;
  const end = Math.max(0, ...Object.values(block).map(({ offset, bytes }) => offset + bytes));
  const [writable, initial, clearable, sticky] = [0, 1, 2, 3].map(() => new Uint32Array(Math.ceil(end / 4)));
  const owners = new Map<number, AnyRegister>();
  const names = new Map<AnyRegister, string>();
  for (const [name, register] of Object.entries(block)) {
    names.set(register, name);
    for (let at = register.offset; at < register.offset + register.bytes; at++) {
      if (owners.has(at)) throw new RangeError(`register ${name} overlaps another at ${hex(at)}`);
      owners.set(at, register);
    }
    for (const { inBlock, rules } of Object.values(register.fields)) {
      if (rules.access === 'rw') inBlock.setAll(writable);
      if (rules.access === 'w1c') inBlock.setAll(clearable);
      if (rules.sticky) inBlock.setAll(sticky);
      if (rules.reset) inBlock.set(initial, rules.reset);
    }
  }
  const plan = { owners, names, writable, initial, clearable: bytesOf(clearable), sticky: bytesOf(sticky) };
  plans.set(block, plan);
  return plan;
}

export class RegisterFile implements MmioHandler {
  /** The whole state. */
  readonly words: Uint32Array;
  private readonly bytes: Uint8Array;
  private readonly plan: Plan;
  private readonly hooks = new Map<AnyRegister, Hooks>();
  /** These two are the plan's until this file departs from it. */
  private writable: Uint32Array;
  private initial: Uint32Array;
  /** Of the last write to each register, and under `undefined` to any. It is empty unless the CPUs are seen. */
  private places: Map<AnyRegister | undefined, Place> | undefined = undefined;

  /** @param owner Who to name in traces. Without it, accesses leave none. */
  constructor(
    block: RegisterBlock,
    private readonly owner?: { readonly id: string; readonly trace: Trace; readonly cpu?: CpuObserver },
  ) {
    this.plan = planOf(block);
    this.writable = this.plan.writable;
    this.initial = this.plan.initial;
    this.words = this.initial.slice();
    this.bytes = bytesOf(this.words);
  }

  get(field: RegisterField): number {
    return field.inBlock.get(this.words);
  }

  isSet(field: RegisterField): boolean {
    return field.inBlock.isSet(this.words);
  }

  getBig(field: RegisterField): bigint {
    return field.inBlock.getBig(this.words);
  }

  /** Hardware's own update, which no access rule restricts. */
  set(field: RegisterField, value: number | bigint | boolean): void {
    field.inBlock.set(this.words, value);
  }

  /** Sets a field now and at every reset: ID registers, and whatever else follows from a property. */
  preset(field: RegisterField, value: number | bigint | boolean): void {
    if (this.initial === this.plan.initial) this.initial = this.initial.slice();
    field.inBlock.set(this.initial, value);
    this.set(field, value);
  }

  /** Lets software write only the bits of `mask`, given as a value of the field. 0 suits an absent feature. */
  setWritable(field: RegisterField, mask: number | bigint): void {
    if (this.writable === this.plan.writable) this.writable = this.writable.slice();
    field.inBlock.set(this.writable, mask);
  }

  /** The first 4 bytes of a register, with no side effect. */
  value(register: AnyRegister): number {
    return this.load(register.offset, Math.min(register.bytes, 4));
  }

  /** Hardware's own update of a whole register, from its value or from its words. */
  setValue(register: AnyRegister, value: number | ArrayLike<number>): void {
    const words = typeof value === 'number' ? [value, 0] : value;
    for (let i = 0; i < register.bytes; i++) this.bytes[register.offset + i] = words[i >> 2] >>> (8 * (i & 3));
  }

  /** Where in the code the last write to a register was made, or the last to any of them. */
  placeOf(register?: AnyRegister): Place {
    return this.places?.get(register) ?? NO_PLACE;
  }

  nameOf(register: AnyRegister): string {
    return this.plan.names.get(register) ?? '';
  }

  /** Runs before software reads the register, so that the model can bring it up to date. */
  onRead(register: AnyRegister, hook: () => void): void {
    this.hooksOf(register).read = hook;
  }

  /** Decides whether a write takes effect. */
  acceptWhen(register: AnyRegister, hook: (write: RegisterWrite) => boolean): void {
    this.hooksOf(register).accept = hook;
  }

  /** Runs after a write has taken effect, once for an access however wide it is. */
  onWrite(register: AnyRegister, hook: (write: RegisterWrite) => void): void {
    this.hooksOf(register).write = hook;
  }

  reset({ keepSticky = false } = {}): void {
    const initial = bytesOf(this.initial);
    if (!keepSticky) return this.bytes.set(initial);
    this.plan.sticky.forEach((sticky, at) => (this.bytes[at] = (this.bytes[at] & sticky) | (initial[at] & ~sticky)));
  }

  /** By name. No hook runs, and `setWritable` is for the owner to repeat. */
  persist(state: State): void {
    for (const [register, name] of this.plan.names) {
      const value = this.value(register);
      const high = (): number => this.load(register.offset + 4, register.bytes - 4);
      const stored =
        register.bytes > 4
          ? split64(state.bigint(name, join64(value, high())))
          : state.integer(name, value, allOnes(register.bytes));
      if (state.restoring) this.setValue(register, stored);
    }
  }

  /** A register's words, with no side effect. */
  wordsOf(register: AnyRegister): Uint32Array {
    return wordsOf(this.bytes.subarray(register.offset, register.offset + register.bytes));
  }

  read(offset: number, size: number): number {
    this.beforeRead(offset, size);
    return this.load(offset, size);
  }

  read64(offset: number): bigint {
    this.beforeRead(offset, 8);
    return join64(this.load(offset, 4), this.load(offset + 4, 4));
  }

  write(offset: number, size: number, value: number): void {
    this.store(offset, size, value, 0);
  }

  write64(offset: number, value: bigint): void {
    this.store(offset, 8, ...split64(value));
  }

  private hooksOf(register: AnyRegister): Hooks {
    if (!this.plan.names.has(register)) throw new RangeError(`no such register at ${hex(register.offset)}`);
    const hooks = this.hooks.get(register) ?? {};
    this.hooks.set(register, hooks);
    return hooks;
  }

  private load(offset: number, size: number): number {
    let value = 0;
    for (let i = Math.min(size, this.bytes.length - offset) - 1; i >= 0; i--)
      value = (value << 8) | this.bytes[offset + i];
    return value >>> 0;
  }

  private beforeRead(offset: number, size: number): void {
    for (let at = offset; at < offset + size;) {
      const register = this.plan.owners.get(at);
      at = register ? register.offset + register.bytes : at + 1;
      if (!register) continue;
      this.hooks.get(register)?.read?.();
      if (this.owner?.trace.mmio.active) this.traceAccess(register, undefined);
    }
  }

  private store(offset: number, size: number, low: number, high: number): void {
    let declared = false;
    for (let at = offset; at < offset + size;) {
      const register = this.plan.owners.get(at);
      at = register ? register.offset + register.bytes : at + 1;
      if (!register) continue;
      declared = true;
      const write = new RegisterWrite();
      for (let i = 0; i < register.bytes; i++) {
        const shift = 8 * (i & 3);
        const lane = register.offset + i - offset;
        write.previous[i >> 2] = (write.previous[i >> 2] | (this.bytes[register.offset + i] << shift)) >>> 0;
        if (lane < 0 || lane >= size) continue;
        const byte = ((lane < 4 ? low : high) >>> (8 * (lane & 3))) & 0xff;
        write.data[i >> 2] = (write.data[i >> 2] | (byte << shift)) >>> 0;
        write.mask[i >> 2] = (write.mask[i >> 2] | (0xff << shift)) >>> 0;
      }
      this.apply(register, write);
    }
    if (!declared) this.owner?.trace.guestError(this.owner.id, `write to ${hex(offset)}, where there is no register`);
  }

  private apply(register: AnyRegister, write: RegisterWrite): void {
    if (this.owner?.trace.mmio.active) this.traceAccess(register, write);
    const place = this.owner?.cpu?.access?.place;
    if (place) (this.places ??= new Map()).set(register, place).set(undefined, place);
    const hooks = this.hooks.get(register);
    if (hooks?.accept && !hooks.accept(write)) return;
    for (let i = 0, at = register.offset; i < register.bytes; i++, at++) {
      const data = write.data[i >> 2] >>> (8 * (i & 3));
      const writable = (write.mask[i >> 2] >>> (8 * (i & 3))) & (this.writable[at >> 2] >>> (8 * (at & 3)));
      this.bytes[at] = ((this.bytes[at] & ~writable) | (data & writable)) & ~(data & this.plan.clearable[at]);
    }
    hooks?.write?.(write);
  }

  private traceAccess(register: AnyRegister, write: RegisterWrite | undefined): void {
    const words = write?.data ?? [this.value(register), register.bytes > 4 ? this.load(register.offset + 4, 4) : 0];
    this.owner?.trace.touched(this.nameOf(register), register.decode(words));
  }
}
