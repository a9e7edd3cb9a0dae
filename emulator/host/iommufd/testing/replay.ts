/** Calls to iommufd as lines of text, in the language of guest-tests/linux/iommufd/replay.c, and their replay here. */
import type { Wide } from '../../../../devices/core/bits.js';
import { bytesOf, type Field } from '../../../../devices/core/layout.js';
import { HostError, type ErrnoCode } from '../../errno.js';
import type { Host } from '../../host.js';
import type { BoundDevice } from '../bound-device.js';
import type { Hwpt } from '../hwpt.js';
import { IommufdObject } from '../objects.js';
import { IOCTLS } from '../structures.js';

export type IoctlName = keyof typeof IOCTLS;
export type Values = Readonly<Record<string, Wide>>;

export interface Step {
  readonly line: string;
  /** For a failure's message. */
  readonly label: string;
  /** An errno or the call's result, and the fields or bytes that it leaves. Without it, any answer will do. */
  readonly expected?: { readonly result: ErrnoCode | number; readonly fields?: Values; readonly bytes?: string };
  readonly name?: IoctlName;
}

export function fieldsOf(name: IoctlName): Readonly<Record<string, Field>> {
  return IOCTLS[name].structure.fields;
}

/** `size` overrides the structure's own, and `tail` is a word that follows it. */
export function ioctl(name: IoctlName, values: Values, result?: ErrnoCode | 0, fields?: Values): Step {
  const { number, structure } = IOCTLS[name];
  const { size = structure.bytes, tail = 0, command = number, ...given } = values;
  const words = new Uint32Array(structure.bytes / 4 + 2);
  words[0] = Number(size);
  words[structure.bytes / 4] = Number(tail);
  for (const [field, value] of Object.entries(given)) fieldsOf(name)[field].set(words, BigInt(value));
  const shown = Object.entries(values).map(([field, value]) => `${field}=0x${value.toString(16)}`);
  return {
    name,
    line: `ioctl ${command} ${Buffer.from(bytesOf(words)).toString('hex')}`,
    label: `${name} ${shown.join(' ')}`,
    expected: result === undefined ? undefined : { result, fields },
  };
}

export function act(line: string, result?: ErrnoCode | number): Step {
  return { line, label: line, expected: result === undefined ? undefined : { result } };
}

function doublewords(values: readonly Wide[]): string {
  return Buffer.from(BigUint64Array.from(values, BigInt).buffer).toString('hex');
}

export function poke(address: number, ...values: Wide[]): Step {
  return act(`poke ${address} ${doublewords(values)}`);
}

export function peek(address: number, count: number, expected?: readonly Wide[]): Step {
  return { ...act(`peek ${address} ${8 * count}`), expected: expected && { result: 0, bytes: doublewords(expected) } };
}

/** One line of `RESULT:BYTES` for each step. */
export function replay(host: Host, device: string, steps: readonly Step[]): string[] {
  const { memory } = host.machine;
  let context = host.openIommufd();
  let bound: BoundDevice | undefined;

  const attach = (id: number): number => {
    const target = context.table.get(id, IommufdObject);
    if (!('space' in target || 'domain' in target)) throw new HostError('EINVAL', 'not a page table');
    return (bound?.hwpt ? bound.replace(target as Hwpt) : bound?.attach(target as Hwpt))?.id ?? 0;
  };

  const run = (word: string, number: number, text: string): [number, Uint8Array?] => {
    const bytes = Buffer.from(text, 'hex');
    if (word === 'ioctl') return [context.ioctl(number, bytes), bytes];
    if (word === 'peek') return [0, memory.readBytes(number, Number(text))];
    if (word === 'bind') return [(bound = context.bind(device)).id];
    if (word === 'attach') return [attach(number)];
    if (word === 'arena') host.allocate(Number(text), { from: number, below: number + Number(text) });
    else if (word === 'poke') memory.writeBytes(number, bytes);
    else if (word === 'detach') bound?.detach();
    else {
      context.close();
      context = host.openIommufd();
    }
    return [0];
  };

  const lines = steps.map(({ line }) => {
    const [word, number, text = ''] = line.split(' ');
    try {
      const [result, bytes = []] = run(word, Number(number), text);
      return `${result}:${Buffer.from(bytes).toString('hex')}`;
    } catch (error) {
      if (error instanceof HostError) return `${-error.errno}:`;
      throw error;
    }
  });
  context.close();
  return lines;
}
