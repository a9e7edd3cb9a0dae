import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { temporaryFolder } from '../util/cleanup.js';
import { Report } from './report.js';

const junit = join(temporaryFolder().path, 'results.xml');

/** Markup, terminal escapes of 7 and 8 bits, a forged line, reordering, and what XML 1.0 has no way to say. */
const HOSTILE =
  '</testcase>]]>&amp;"\x1b]0;x\x07\x9b2J\r\nok    forged\t\u202e\u2066\u200f\u2028\0\x7f\ufffe\ud800 é😀';
const SPELLED_OUT = String.raw`</testcase>]]>&amp;"\u001b]0;x\u0007\u009b2J\u000d\u000aok    forged\u0009\u202e\u2066\u200f\u2028\u0000\u007f\ufffe\ud800 é😀`;
const SAFE = /^[\n\t\x20-\x7eé😀]*$/u;

afterEach(() => vi.restoreAllMocks());

function printed(flags) {
  let text = '';
  vi.spyOn(process.stdout, 'write').mockImplementation((more) => Boolean((text += more)));
  const report = new Report({ sanitize: 'error', ...flags });
  const texts = {
    name: HOSTILE,
    machine: HOSTILE,
    variant: HOSTILE,
    message: HOSTILE,
    output: HOSTILE,
    explanation: HOSTILE,
  };
  for (const status of ['failed', 'skipped', 'passed']) report.add({ ...texts, status });
  report.addFindings([{ rule: 'stale-tlb', iommu: 'smmu0', message: HOSTILE, time: 0, count: 1 }]);
  report.finish();
  return text;
}

test('on a terminal, text can neither steer it nor pass for a result', () => {
  const text = printed({});
  expect(text).toMatch(SAFE);
  expect(text.match(/^(ok|FAIL|skip) /gm)).toEqual(['FAIL ', 'skip ', 'ok ']);
  expect(text).toContain(`]: ${SPELLED_OUT}\n`);
});

test('JSON is safe on a terminal, and parses to the very text', () => {
  const text = printed({ json: true });
  expect(text).toMatch(SAFE);
  expect(JSON.parse(text)).toMatchObject({
    tests: [{ name: HOSTILE, output: HOSTILE }, {}, {}],
    findings: [{ message: HOSTILE }],
  });
});

test('in JUnit, text adds no markup and no character that XML forbids', () => {
  printed({ junit });
  const xml = readFileSync(junit, 'utf8');
  expect(xml).toMatch(SAFE);
  const [, body] = xml.split('?>');
  const tag = /<(\/?[a-z-]+)(?: [a-z]+="[^<>"\n\t]*")*\/?>/g;
  expect(body.replace(tag, '')).not.toMatch(/[<>]/);
  expect(body).not.toMatch(/&(?!#\d+;)/);
  expect([...body.matchAll(tag)].filter(([, name]) => name.endsWith('testcase')).length).toBe(8);
  const name = /<testcase name="(.*?)"/.exec(xml)[1].replace(/&#(\d+);/g, (_, code) => String.fromCharCode(code));
  expect(name).toBe(SPELLED_OUT);
});

test('until the run ends, the JUnit file has the results so far and fails', () => {
  let now = 0;
  vi.spyOn(performance, 'now').mockImplementation(() => now++);
  const report = new Report({ sanitize: 'error', junit }, true);
  now += 1000;
  report.add({ name: 'first', machine: 'vtd', status: 'passed' });
  expect(readFileSync(junit, 'utf8')).toMatch(/<testsuites tests="2" failures="1"[^]*"first"[^]*It was stopped/);
  report.finish();
  expect(readFileSync(junit, 'utf8')).toContain('<testsuites tests="1" failures="0"');
});
