/** Valid and damaged lines, cut anywhere on their way through the socket, against a slow and plain second reading. */
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setImmediate } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { createBoard } from '../../devices/core/board.js';
import { Ram } from '../../devices/core/ram.js';
import { Random } from '../../devices/core/random.js';
import { fuzz } from '../../scripts/fuzzing.js';
import { temporaryFolder } from '../util/cleanup.js';
import { serveQtest } from './server.js';

const RAM = 4096;
const WIDTHS = { b: 1, w: 2, l: 4, q: 8 };
const EDGES = [0n, 4095n, 4096n, 2n ** 31n, 2n ** 32n, 2n ** 52n, 2n ** 53n, 2n ** 63n, 2n ** 64n - 1n, 2n ** 64n];

function randomLine(random: Random): string {
  const spell = (value: bigint) =>
    random.pick([
      ...Array(3).fill(`0x${value.toString(16)}`),
      `0x${value.toString(16).toUpperCase().padStart(random.below(20), '0')}`,
      `0X${value.toString(16)}`,
      `0${value.toString(8)}`,
      `${value}`,
      `+${value}`,
      `-${BigInt.asUintN(64, -value)}`,
    ]);
  const any = () => spell(Buffer.from(random.bytes(8)).readBigUInt64LE() >> BigInt(random.below(64)));
  const small = (limit: number) => spell(random.below(10) ? BigInt(random.below(limit)) : random.pick(EDGES));
  const data = () => Buffer.from(random.bytes(random.below(40)));
  const width = random.pick(Object.keys(WIDTHS));
  const words = random.pick([
    () => [`read${width}`, small(RAM)],
    () => [`write${width}`, small(RAM), any()],
    () => [random.pick(['read', 'b64read']), small(RAM), small(600)],
    () => ['write', small(RAM), small(40), `0x${data().toString('hex')}`],
    () => ['b64write', small(RAM), small(40), data().toString('base64')],
    () => ['memset', small(RAM), small(40), any()],
    () => [`${random.pick(['in', 'out'])}${width}`, random.pick(['0xcf8', '0xcfc', '0xcff', any()]), any()],
    () => [random.pick(['clock_step', 'clock_set', 'irq_intercept_in', 'endianness']), small(1000)],
  ])();
  const line = [...words.join(random.pick([' ', ' ', ' ', '  ', '\t']))];
  while (random.below(4) === 0) {
    const insert = random.pick(['', ' ', '0', 'x', 'f', '\r', String.fromCharCode(random.below(256))]);
    line.splice(random.below(line.length + 1), random.below(3), insert);
  }
  return line.join('').replaceAll('\n', '');
}

/** The reply to a command on memory, which it also carries out on `ram`. Undefined for any other. Throws for FAIL. */
function reference(line: string, ram: Buffer): string | undefined {
  const words = line.split(/[\0- ]+/).filter(Boolean);
  const number = (index: number, limit = 2n ** 64n - 1n) => {
    const [, sign, digits] = /^([+-]?)(0[xX][0-9a-fA-F]+|0[0-7]*|[1-9][0-9]*)$/.exec(words[index])!;
    const value = BigInt(/^0[0-7]/.test(digits) ? `0o${digits}` : digits);
    const result = BigInt.asUintN(64, sign === '-' ? -value : value);
    if (words[index].length > 32 || value >> 64n || result > limit) throw new RangeError();
    return result;
  };
  const at = () => Math.min(Number(number(1)), RAM);
  const size = (limit = 2n ** 26n) => Number(number(2, limit));
  const store = (bytes: Buffer, count: number) => (bytes.copy(ram, at(), 0, count), 'OK');
  const load = () => Buffer.concat([ram.subarray(at())], size());
  const [, verb, suffix] = /^(read|write)([bwlq])$/.exec(words[0]) ?? [];
  if (verb) {
    const value = Buffer.alloc(8);
    const width = WIDTHS[suffix];
    if (verb === 'write') value.writeBigUInt64LE(number(2));
    // An access that hangs over the end of RAM reaches nothing, but each half of a doubleword counts by itself.
    const count = at() + width <= RAM ? width : width === 8 && at() + 4 <= RAM ? 4 : 0;
    if (verb === 'write') return store(value, count);
    ram.copy(value, 0, at(), at() + count);
    return `OK 0x${value.reverse().toString('hex')}`;
  }
  switch (words[0]) {
    case 'read':
      return `OK 0x${load().toString('hex')}`;
    case 'b64read':
      return `OK ${load().toString('base64')}`;
    case 'write':
      // An odd last character is never looked at.
      if (!/^0x(?=.)([0-9a-f]{2})*[^]?$/i.test(words[3])) throw new RangeError();
      return store(Buffer.concat([Buffer.from(words[3].slice(2), 'hex')], RAM), size());
    case 'b64write':
      if (!/^[0-9a-z+/=]+$/i.test(words[3] ?? '')) throw new RangeError();
      return store(Buffer.from(words[3], 'base64'), size());
    case 'memset':
      return store(Buffer.alloc(RAM, Number(number(3) & 0xffn)), size(2n ** 30n));
  }
}

test('each line gets the one reply that it should, and memory ends as it should', async () => {
  const board = createBoard();
  board.memory.mapRam('ram', 0, new Ram(RAM));
  const folder = temporaryFolder();
  const path = join(folder.path, 'qtest');
  const server = await serveQtest(path, { board, ecam: { base: 2 ** 40, size: 1 << 20 } });
  onTestFinished(() => (server.close(), folder.remove()));
  const ram = Buffer.alloc(RAM);
  const seen = { OK: 0, FAIL: 0, other: 0 };

  await fuzz(40, async (seed) => {
    const random = new Random(seed);
    const lines = Array.from({ length: 200 }, () => randomLine(random));
    const bytes = Buffer.from(`${lines.join('\n')}\nread 0 ${RAM}\nleft unfinished`, 'latin1');
    const socket = connect(path);
    const received = text(socket);
    for (let sent = 0; sent < bytes.length; await setImmediate()) {
      server.hold(random.below(4) === 0);
      server.step();
      socket.write(bytes.subarray(sent, (sent += 1 + random.below(random.pick([10, 2000])))));
    }
    socket.end();
    server.hold(false);
    const replies = (await received).split('\n');
    expect(replies.length).toBe(lines.length + 2);
    lines.forEach((line, i) => {
      let wanted;
      try {
        wanted = reference(line, ram);
      } catch {
        wanted = 'FAIL';
      }
      const reply = replies[i].replace(/^FAIL (?!A model)[ -~]+$/, 'FAIL');
      if (wanted ? reply !== wanted : !/^(FAIL|OK( \w+)?)$/.test(reply))
        expect.fail(`${JSON.stringify(line)} got ${replies[i].slice(0, 200)}, not ${wanted?.slice(0, 200)}`);
      seen[wanted?.split(' ')[0] ?? 'other']++;
    });
    expect(replies.at(-2)).toBe(`OK 0x${ram.toString('hex')}`);
  });
  expect(Math.min(...Object.values(seen))).toBeGreaterThan(500);
});
