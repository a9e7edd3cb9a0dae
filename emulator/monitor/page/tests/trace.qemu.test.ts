import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Packr } from 'msgpackr';
import type { Browser, Page } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { Host } from '../../../host/host.js';
import { createMachine } from '../../../machine/create.js';
import { readTrace } from '../../../trace/reader.js';
import { TRACE_FORMAT, type TraceRecord } from '../../../trace/records.js';
import { TraceWriter } from '../../../trace/writer.js';
import { temporaryFolder } from '../../../util/cleanup.js';
import { FrameWriter } from '../../../util/framing.js';
import { serveTrace } from '../../serve-trace.js';
import { launchChromium } from './chromium.js';
import { HOSTILE, tellStory } from './story.js';
import { visit } from './visit.js';

const folder = temporaryFolder();
const path = join(folder.path, 'story.trace');
const records: TraceRecord[] = [];
let browser: Browser;

beforeAll(async () => {
  const writer = new TraceWriter(path);
  for (const board of ['vtd', 'smmuv3']) {
    const machine = createMachine(board);
    writer.record(machine, `a run on ${board}`);
    const host = new Host(machine);
    if (board === 'smmuv3') await tellStory(host);
  }
  writer.close();
  for await (const record of readTrace(path)) records.push(record);
  browser = await launchChromium();
});
afterAll(async () => {
  await browser?.close();
  folder.remove();
});

function fileOf(list: Iterable<unknown>, version = TRACE_FORMAT.version): Buffer {
  const pieces: Buffer[] = [];
  const packr = new Packr({ sequential: true });
  const frames = new FrameWriter({ ...TRACE_FORMAT, version }, (bytes) => void pieces.push(Buffer.from(bytes)));
  for (const record of list) frames.frame(packr.pack(record));
  frames.end();
  return Buffer.concat(pieces);
}

async function open(file = path) {
  const server = await serveTrace(file, 0);
  onTestFinished(() => server.close());
  return visit(browser, server.url);
}

function pick(page: Page, name: string, buffer: Buffer): Promise<void> {
  return page.locator('[type=file]').setInputFiles({ name, buffer, mimeType: 'application/octet-stream' });
}

test('a served trace opens at the run with a finding, and a click on the timeline opens the walk', async () => {
  const { page, panel, sees, leave } = await open();
  await sees(page.getByRole('banner'), 'run 2 of 2');
  await sees(page.getByRole('treeitem'), /engine0.*group \d/);
  await sees(panel('Activity'), /reads 40 KiB\s*writes 40 KiB.*tlb \d+(\.\d)?%/i);
  await sees(panel('Recorded').getByRole('option'), /engine0\s*21\s*1\s*40 KiB/);
  await sees(panel('Walk').locator('.subject'), 'stale-');
  const { x, y, width, height } = (await page.locator('.strip path.fault').boundingBox())!;
  await page.mouse.click(x + width / 2, y + height / 2);
  await sees(panel('Walk'), /F_TRANSLATION\s*engine0 writes 0x77000/);
  expect(await page.locator('.step mark').count()).toBe(1);

  await page.getByLabel('Run').selectOption({ label: 'a run on vtd' });
  await sees(page.getByRole('treeitem'), 'vtd0');
  await sees(panel('Timeline'), 'No fault and no finding.');
  await leave();
});

test('it says whether a file is foreign, newer, damaged or cut, and shows what it can', async () => {
  const { page, panel, sees, leave } = await open();
  const whole = readFileSync(path);
  const alert = page.getByRole('alert');
  await pick(page, 'notes.txt', Buffer.from('some text that is longer than a header'));
  await sees(alert, /notes\.txt is not .*trace/);
  await pick(page, 'newer', fileOf(records, 99));
  await sees(alert, /newer .*version 99/);
  await pick(page, 'flipped', Buffer.from(whole.map((byte, at) => (at === whole.length - 100 ? ~byte : byte))));
  await sees(alert, /flipped is damaged.*What came before is shown/);
  await sees(panel('Timeline'), 'stale-tlb');

  await page.evaluate((bytes) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([Uint8Array.from(atob(bytes), (each) => each.charCodeAt(0))], 'dropped'));
    document.body.dispatchEvent(new DragEvent('drop', { dataTransfer, bubbles: true }));
  }, whole.subarray(0, -100).toString('base64'));
  await sees(alert, /dropped .*cut short/);
  await sees(panel('Timeline'), 'stale-tlb');
  await leave();
});

test('every name and message in a trace stays text', async () => {
  const poison = (value: unknown, key = ''): unknown => {
    if (typeof value === 'string') return /^(kind|status|size)$/.test(key) ? value : `${value}${HOSTILE}`;
    if (Array.isArray(value)) return value.map((item) => poison(item));
    if (typeof value !== 'object' || value === null) return value;
    const rename = (name: string) => (key === 'fields' || key === 'counters' ? `${name}${HOSTILE}` : name);
    return Object.fromEntries(Object.entries(value).map(([name, inner]) => [rename(name), poison(inner, name)]));
  };
  const { page, panel, sees, leave } = await open();
  await pick(page, HOSTILE.replaceAll('/', ''), fileOf(records.map((record) => poison(record))));
  for (const name of ['Topology', 'Recorded', 'Activity', 'Timeline']) await sees(panel(name), HOSTILE);
  await sees(page.getByRole('banner'), HOSTILE);
  for (const name of ['F_TRANSLATION', 'stale-tlb']) {
    await panel('Timeline').getByRole('option').filter({ hasText: name }).click();
    await sees(panel('Walk').locator('.subject'), `${name}${HOSTILE}`);
    await sees(panel('Walk').locator('.step mark'), HOSTILE);
  }
  expect(await page.locator('img, script').count()).toBe(2);
  await leave();
});

test('a large trace is read in many turns, into a small document', async () => {
  const start = records.findLastIndex(({ kind }) => kind === 'start');
  const fault = { ...records.find(({ kind }) => kind === 'fault'), walk: undefined };
  const storm = Array.from({ length: 40_000 }, (_, index) => ({ ...fault, address: BigInt(index) << 12n }));
  const bytes = fileOf([...records.slice(start, -1), ...storm, records.at(-1)]);
  const large = join(folder.path, 'large.trace');
  writeFileSync(large, bytes);

  const { page, panel, sees, size, leave } = await open();
  await sees(panel('Timeline'), '2 faults');
  // The file comes in one piece, so other tasks run before its end only where the page itself gives way.
  const seen = await page.evaluateHandle(() => {
    const seen = { turns: 0 };
    const { port1, port2 } = new MessageChannel();
    File.prototype.stream = function (this: File) {
      return new ReadableStream(
        {
          start: async (controller) => {
            controller.enqueue(new Uint8Array(await this.arrayBuffer()));
            port1.onmessage = () => port2.postMessage(seen.turns++);
            port2.postMessage(0);
          },
          pull(controller) {
            port1.close();
            controller.close();
          },
        },
        { highWaterMark: 0 },
      );
    };
    return seen;
  });
  await page.locator('[type=file]').setInputFiles(large);
  await sees(panel('Timeline').getByRole('status'), /of 40,00\d were dropped/);
  expect((await seen.jsonValue()).turns).toBeGreaterThan(bytes.length / 2 ** 19);
  await panel('Timeline').getByRole('listbox').press('End');
  await sees(panel('Walk').locator('.verdict'), 'F_TRANSLATION');
  expect(await size()).toBeLessThan(1000);
  await leave();
});

test('these tests would notice a request that the policy stops', async () => {
  const { page, leave } = await open();
  await page.evaluate(
    () =>
      new Promise((done) => {
        addEventListener('securitypolicyviolation', () => setTimeout(done));
        new Image().src = 'data:,';
      }),
  );
  await expect(leave()).rejects.toMatchObject({ actual: ['against img-src: data'] });
});
