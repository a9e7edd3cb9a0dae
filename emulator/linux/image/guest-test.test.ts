import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { temporaryFolder } from '../../util/cleanup.js';
import { unixScript } from '../../util/text-file.js';
import { readGuestTests, selectGuestTests } from './guest-test.js';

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
  ['@allow (', 'test.c:2: @allow: Invalid regular expression'],
])('%s is refused with its line', (tag, message) => {
  expect(() => read(`// @test one\n// ${tag}`)).toThrow(message);
});

test('a test for another IOMMU is not selected', () => {
  const names = (type: string) =>
    selectGuestTests({ wanted: [], thorough: false, cpu: 'arm64', iommuTypes: [type] }).map(({ name }) => name);
  expect(names('smmuv3')).toContain("edu's INTx is a level");
  expect(names('m4u')).not.toContain("edu's INTx is a level");
});
