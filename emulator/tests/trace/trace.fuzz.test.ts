import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createMachine, StoredFileError, TraceWriter } from 'iommulab';
import { Packr } from 'msgpackr/pack';
import { expect, test } from 'vitest';
import { Random } from '../../../devices/core/random.js';
import { fuzz } from '../../../scripts/fuzzing.js';
import { jsonView, summaryView, textView } from '../../cli/trace-views.js';
import { decodeAll, eventfulRun } from '../../host/testing/eventful-run.js';
import { TraceDecoder } from '../../trace/decode.js';
import { PerfettoExport } from '../../trace/perfetto.js';
import { isEvent, TRACE_FORMAT } from '../../trace/records.js';
import { Selection } from '../../trace/selection.js';
import { temporaryFolder } from '../../util/cleanup.js';
import { FrameWriter } from '../../util/framing.js';

const ODD = [
  ...[undefined, null, true, 0, -1, 0.5, NaN, Infinity, 2 ** 53, -1n, 0n, 2n ** 64n - 1n],
  ...['', 'start', 'fault', 'cut', '__proto__', 'constructor', '\x1b[2J\n\u202e\x9b', 'x '.repeat(3000)],
  ...[[], [[]], [null], {}, { toString: 1 }, { length: 2 ** 32 }, new Date(0), new Map([[1, 2]]), Buffer.alloc(3)],
];
const KEYS = ['walk', 'address', 'length', 'message', 'line', 'last', 'device', 'toJSON', 'valueOf', 'kind', '\x1b'];

async function corpus() {
  const path = join(temporaryFolder().path, 'x.trace');
  const writer = new TraceWriter(path);
  for (const board of ['smmuv3', 'vtd', 'mt8173', 'dra7']) {
    const machine = createMachine(board);
    writer.record(machine);
    await eventfulRun(machine);
  }
  writer.close();
  const byKind = new Map();
  for (const record of decodeAll(readFileSync(path)))
    byKind.set(record.kind, [...(byKind.get(record.kind) ?? []), record]);
  return byKind;
}

function changed(random, value) {
  const keys = typeof value === 'object' && value !== null ? Object.keys(value) : [];
  if (keys.length === 0 || random.below(12) === 0) {
    return typeof value === 'string' && random.below(2)
      ? random.pick(ODD.filter((odd) => typeof odd === 'string'))
      : random.pick(ODD);
  }
  const nested = keys.filter((key) => typeof value[key] === 'object');
  const key =
    !Array.isArray(value) && random.below(8) === 0
      ? random.pick(KEYS)
      : random.pick(nested.length > 0 && random.below(2) ? nested : keys);
  return Object.assign(Array.isArray(value) ? [...value] : { ...value }, { [key]: changed(random, value[key]) });
}

function fileOf(payloads) {
  const pieces = [];
  const frames = new FrameWriter(TRACE_FORMAT, (bytes) => pieces.push(Buffer.from(bytes)));
  for (const payload of payloads) frames.frame(payload);
  frames.end();
  return Buffer.concat(pieces);
}

function read(file, pieceSize) {
  const decoder = new TraceDecoder('x.trace');
  const records = [];
  try {
    for (let at = 0; at < file.length; at += pieceSize)
      for (const record of decoder.push(file.subarray(at, at + pieceSize))) records.push(record);
    return { records, problem: decoder.finish()?.kind };
  } catch (error) {
    if (!(error instanceof StoredFileError)) throw error;
    return { records, problem: error.problem };
  }
}

/** Whatever the reader lets through, every view must show, in a size that the file accounts for. */
function show(records, fileBytes) {
  const [text, json, exported] = [[], [], []];
  const perfetto = new PerfettoExport((piece) => exported.push(piece));
  const [toText, toJson] = [text, json].map((lines) => (line) => lines.push(line));
  const views = [
    textView(toText, true),
    summaryView(toText, false),
    jsonView(toJson),
    summaryView(toJson, true),
    perfetto,
  ];
  const selection = new Selection({ devices: ['00:02.0'], addresses: { from: 0, to: 0x20000 } }, '1');
  for (const record of records) {
    selection.takes(record);
    for (const view of views) view.add(record);
  }
  for (const view of views) view.finish?.();
  const printed = [...text, ...json].join('\n');
  expect(printed.search(/(?![\n\t])[\p{Cc}\p{Bidi_Control}]/u)).toBe(-1);
  expect(printed.length).toBeLessThan(100 * fileBytes + 1000);
  expect(JSON.parse(json.pop()).events).toBe(records.filter(isEvent).length);
  for (const line of json) JSON.parse(line);
  expect(JSON.parse(exported.join('')).traceEvents.filter(({ ph }) => ph === 'i').length).toBe(json.length);
}

test('any file reads, or is refused as what it is', async () => {
  const byKind = await corpus();
  const middle = [...byKind.keys()].filter((kind) => kind !== 'start' && kind !== 'end');
  const reached = new Set();
  await fuzz(200, (seed) => {
    const random = new Random(seed, 'trace');
    const records = ['start', ...Array.from({ length: 8 }, () => random.pick(middle)), 'end'].map((kind) =>
      random.pick(byKind.get(kind)),
    );
    const how = random.pick(['value', 'value', 'value', 'payload', 'byte', 'cut']);
    const victim = random.below(records.length);
    if (how === 'value') records[victim] = changed(random, records[victim]);
    const packr = new Packr({ sequential: true, maxOwnStructures: 1024 });
    const payloads = records.map((record) => Buffer.from(packr.pack(record)));
    for (let left = how === 'payload' ? 1 + random.below(3) : 0; left > 0; left--)
      payloads[victim][random.below(payloads[victim].length)] = random.below(2)
        ? 0xc0 + random.below(32)
        : random.below(256);
    let file = fileOf(payloads);
    if (how === 'byte') file[random.below(file.length)] ^= 1 + random.below(255);
    if (how === 'cut') file = file.subarray(0, 1 + random.below(file.length - 1));

    const result = read(file, 1 + random.below(2000));
    reached.add(`${how} ${result.problem}`);
    expect({ byte: ['damaged'], cut: ['cut'] }[how] ?? [undefined, 'damaged']).toContain(result.problem);
    const intact = how === 'byte' || how === 'cut' ? result.records.length : victim;
    expect(result.records.slice(0, intact)).toEqual(records.slice(0, intact));
    show(result.records, file.length);
  });
  expect(reached.size).toBe(6);
});
