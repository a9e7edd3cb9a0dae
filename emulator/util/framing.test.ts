import { crc32 } from 'node:zlib';
import { expect, test } from 'vitest';
import { FrameReader, FrameWriter, StoredFileError } from './framing.js';

const FORMAT = { name: 'trace', tag: 'trac', version: 2, maxFrameBytes: 100 };
const PAYLOADS = ['first', 'other', 'x'.repeat(100)];

function written(format = FORMAT, payloads = PAYLOADS) {
  const pieces = [];
  const writer = new FrameWriter(format, (bytes) => pieces.push(Buffer.from(bytes)));
  for (const payload of payloads) writer.frame(Buffer.from(payload));
  writer.end();
  return Buffer.concat(pieces);
}

function read(file, pieceSize = file.length) {
  const reader = new FrameReader(FORMAT, 'x.trace');
  const payloads = [];
  try {
    for (let at = 0; at < file.length; at += pieceSize)
      for (const payload of reader.push(file.subarray(at, at + pieceSize))) payloads.push(String(Buffer.from(payload)));
    reader.finish();
    return { payloads, version: reader.version };
  } catch (error) {
    if (!(error instanceof StoredFileError)) throw error;
    return { payloads, problem: error.problem, message: error.message };
  }
}

test('a file reads the same in pieces of every size', () => {
  const file = written();
  for (let size = 1; size <= file.length; size++) expect(read(file, size)).toEqual({ payloads: PAYLOADS, version: 2 });
});

test("the checksums are zlib's CRC-32", () => {
  const file = written();
  expect(file.toString('latin1', 0, 16)).toBe('iommulabtrac\x02\0\0\0');
  expect(file.readUInt32LE(16)).toBe(crc32(file.subarray(0, 16)));
  expect(file.readUInt32LE(33)).toBe(crc32('iommulabtrac\x02\0\0\0\x05\0\0\0first'));
});

test('every cut is a cut, and keeps the frames before it', () => {
  const file = written();
  for (let length = 1; length < file.length; length++) {
    const whole = [37, 54, 166].filter((end) => end <= length).length;
    expect(read(file.subarray(0, length))).toMatchObject({ problem: 'cut', payloads: PAYLOADS.slice(0, whole) });
  }
});

test('every flipped bit is damage', () => {
  for (let bit = 0; bit < written().length * 8; bit++) {
    const file = written();
    file[bit >> 3] ^= 1 << (bit & 7);
    expect(read(file).problem, `bit ${bit}`).toBe('damaged');
  }
});

test('a lost frame, a frame past the limit and bytes past the end are damage', () => {
  const file = written();
  expect(read(Buffer.concat([file.subarray(0, 37), file.subarray(54)])).message).toMatch('is damaged at byte 37');
  expect(read(written({ ...FORMAT, maxFrameBytes: 101 }, ['x'.repeat(101)])).message).toMatch('more than 100 bytes');
  expect(read(Buffer.concat([file, file])).message).toMatch('something follows its end');
});

test('other files and other versions are told apart', () => {
  expect(read(written({ ...FORMAT, version: 1 })).version).toBe(1);
  expect(read(written({ ...FORMAT, version: 3 }))).toMatchObject({
    problem: 'newer',
    message: expect.stringContaining('version 3'),
  });
  expect(read(written({ ...FORMAT, tag: 'snap' })).message).toBe('x.trace is an iommulab snapshot, not a trace');
  for (const text of ['', 'a', 'version: 1\nname: a machine file\n'])
    expect(read(Buffer.from(text)).problem).toBe('foreign');
});
