import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { createMachine } from '../../machine/create.js';
import { temporaryFolder } from '../../util/cleanup.js';
import { unixScript } from '../../util/text-file.js';
import { readGuestTests, selectGuestTests, testsOfBoot } from './guest-test.js';
import { unmetNeed } from './needs.js';

const folder = temporaryFolder();
afterAll(folder.remove);

function read(source: string | Buffer) {
  writeFileSync(join(folder.path, 'test.c'), source);
  return readGuestTests(join(folder.path, 'test.c'));
}

test('tags are read from any kind of comment, and hold for each test of the file', () => {
  const needs = { modules: ['a', 'b?', 'c'], guestModule: true, timeoutS: 5, allow: [/x y/] };
  expect(
    read(
      '/* @test [1] one */\n// @test two\n/*\n * @modules a b?\n * @guest-module\n */\n# @modules c\n# @timeout 5\n# @allow x y',
    ),
  ).toMatchObject([
    { name: 'one', argument: '1', ...needs },
    { name: 'two', argument: undefined, ...needs },
  ]);
});

test('a script from a Windows editor is made one for sh, and any other stays as it is', () => {
  const script = '# @test one\necho é\n';
  const saved = `\ufeff${script.replaceAll('\n', '\r\n')}`;
  for (const bytes of [Buffer.from(saved), Buffer.from(saved.slice(1)), Buffer.from(saved, 'utf16le')]) {
    expect(unixScript(bytes).toString()).toBe(script);
    expect(read(bytes)).toMatchObject([{ name: 'one' }]);
  }
  for (const text of ['cat <<E\n\xff\r\nE\n', '\x7fELF\x02\0\r\n'])
    expect(unixScript(Buffer.from(text, 'latin1')).toString('latin1')).toBe(text);
});

test.each([
  ['@device edu', 'test.c:2: @device: there is no such tag'],
  ['@timeout soon', 'test.c:2: @timeout: it cannot be "soon"'],
  ['@needs ats', 'test.c:2: @needs: expected pci, KEY=VALUE'],
  ['@allow (', 'test.c:2: @allow: Invalid regular expression'],
])('%s is refused with its line', (tag, message) => {
  expect(() => read(`// @test one\n// ${tag}`)).toThrow(message);
});

test('a test for another IOMMU is not selected', () => {
  const names = (board: string) =>
    selectGuestTests({ wanted: [], thorough: false, machine: createMachine(board).describe() }).map(({ name }) => name);
  expect(names('smmuv3')).toContain("edu's INTx is a level");
  expect(names('mt8173')).not.toContain("edu's INTx is a level");
});

test('a need holds for the whole file, or for the test with its argument', () => {
  const tests = read('// @test [a] one\n// @test [b] two\n// @needs pci ats=true\n// @needs [b] domainIds<=64');
  const reasons = (set) => tests.map((each) => unmetNeed(each, createMachine('vtd', { set }).describe()));
  expect(reasons({})).toEqual([undefined, 'it needs an IOMMU with domainIds<=64']);
  expect(reasons({ 'vtd0.domainIds': 64 })).toEqual([undefined, undefined]);
  expect(reasons({ 'vtd0.ats': false })).toEqual(Array(2).fill('it needs an IOMMU with ats=true'));
});

test("a test that runs once is in the first boot only, and a machine file's own list still leaves tests out", () => {
  const tests = selectGuestTests({ wanted: [], thorough: true, machine: createMachine('vtd').describe() });
  const has = (...boot) => testsOfBoot(tests, ...boot).some(({ file }) => file.endsWith('pci/lspci.sh'));
  expect([has(true), has(false), has(true, ['pci/'])]).toEqual([true, false, false]);
});
