/** One ioctl in progress: its structure, and the memory that its pointers lead to. */
import { hex, type Wide } from '../../../devices/core/bits.js';
import { bytesOf, wordsOf, type Fields } from '../../../devices/core/layout.js';
import { copyStructure, HostError } from '../errno.js';
import type { HostMemory } from '../memory.js';
import type { Ioctl, IOCTLS } from './structures.js';

export type CallOf<Name extends keyof typeof IOCTLS> = (typeof IOCTLS)[Name] extends Ioctl<infer F> ? Call<F> : never;

export class Call<F extends Fields> {
  private readonly words: Uint32Array;
  private readonly given: Uint8Array;

  constructor(
    private readonly ioctl: Ioctl<F>,
    bytes: Uint8Array,
    private readonly memory: HostMemory,
  ) {
    const size = bytes.length < 4 ? Infinity : wordsOf(bytes.subarray(0, 4))[0];
    if (size >= ioctl.minimum && size > bytes.length) throw new HostError('EFAULT', 'the structure is cut short');
    this.given = bytes.subarray(0, size);
    this.words = wordsOf(copyStructure(this.given, ioctl.structure.bytes, ioctl.minimum));
  }

  get(name: keyof F): number {
    return this.ioctl.structure[name].get(this.words);
  }

  big(name: keyof F): bigint {
    return this.ioctl.structure[name].getBig(this.words);
  }

  /** EOPNOTSUPP if a field has any bit but these. Returns the field. */
  only(name: keyof F, known = 0): number {
    const value = this.get(name);
    if (value & ~known) throw new HostError('EOPNOTSUPP', `${String(name)} has unknown bits: ${hex(value)}`);
    return value;
  }

  /** Writes results back, as far as the caller's structure reaches. */
  reply(values: Partial<Record<keyof F, Wide>>): void {
    for (const name in values) this.ioctl.structure[name].set(this.words, values[name] ?? 0);
    this.given.set(bytesOf(this.words).subarray(0, this.given.length));
  }

  checkMemory(pointer: bigint, length: Wide): void {
    if (length > 0 && !this.memory.isRam(Number(pointer), Number(length))) {
      throw new HostError('EFAULT', `${length} bytes at ${hex(pointer)} are not in RAM`);
    }
  }

  read(pointer: bigint, length: number): Uint8Array {
    this.checkMemory(pointer, length);
    return this.memory.bus.readBytes(Number(pointer), length);
  }

  write(pointer: bigint, bytes: Uint8Array): void {
    this.checkMemory(pointer, bytes.length);
    this.memory.bus.writeBytes(Number(pointer), bytes);
  }
}
