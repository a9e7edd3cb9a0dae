import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Ajv from 'ajv';
import { parseKnownFaults } from '../../emulator/linux/verdict/known-faults.js';
import { createMachine } from 'iommulab';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { packagePath } from '../../emulator/util/paths.js';
import { machineJsonSchema } from '../machine-schema/machine.js';
import { blocksOf, filesIn, isExcerpt, PAGES } from './examples.js';
import { Reader } from './reader.js';

const reader = new Reader();
/** The files in docs/examples are checked by `tsc`, and run whole. */
const blocks = PAGES.flatMap(blocksOf).filter((block) => !isExcerpt(block));
const inLanguage = (wanted) => blocks.filter(({ language }) => language === wanted);

/** A block without imports is the body of a scenario, with a page mapped at `iova`. */
function asScenario({ page, line, text }) {
  return `import assert from 'node:assert/strict';
import { createMachine, DmaEngine, Host, loadMachine, scenario } from 'iommulab';
export default scenario('${page}:${line}', async ({ machine, host }) => {
  ${/\b(device|domain|iova)\b/.test(text) && !text.includes('const device') ? PRELUDE : ''}
  {\n${text}}
});`;
}

const PRELUDE = `const device = host.testDevice();
  const domain = host.attachNewDomain(device);
  const { iova } = domain.map({ iova: 0x10000, size: 4096 });`;

const programs = inLanguage('ts').map((block) => {
  const source = block.text.startsWith('import ') ? block.text : asScenario(block);
  const file = `${block.page.replace(/\W/g, '-')}-${block.line}.ts`;
  writeFileSync(join(reader.folder, file), source);
  return { file, isScenario: source.includes('scenario(') };
});

test('the TypeScript in the docs compiles, strictly', () => {
  const files = programs.map(({ file }) => join(reader.folder, file));
  const { config } = ts.readConfigFile(packagePath('tsconfig.json'), ts.sys.readFile);
  const { options } = ts.convertCompilerOptionsFromJson(config.compilerOptions, packagePath());
  const paths = { iommulab: [packagePath('emulator/index.ts')] };
  const program = ts.createProgram(files, { ...options, paths, typeRoots: [packagePath('node_modules/@types')] });
  const problems = files.flatMap((file) => {
    const source = program.getSourceFile(file);
    return [...program.getSyntacticDiagnostics(source), ...program.getSemanticDiagnostics(source)];
  });
  expect(
    problems.map(({ file, messageText }) => `${file.fileName}: ${ts.flattenDiagnosticMessageText(messageText, ' ')}`),
  ).toEqual([]);
});

test('the scenarios in the docs and their examples pass', async () => {
  const files = programs.filter(({ isScenario }) => isScenario).map(({ file }) => file);
  const examples = ['docs/examples/unmap.ts', ...filesIn('docs/examples', '-scenario.ts')];
  const printed = await reader.run('iommulab', 'test', ...files, ...examples);
  expect(printed).toContain(`${files.length + examples.length} passed, 0 failed, 0 skipped`);
});

test.each(programs.filter(({ isScenario }) => !isScenario))('the program $file runs', ({ file }) =>
  reader.run('tsx', file),
);

const yaml = inLanguage('yaml').map((block) => ({ ...block, data: parse(block.text) }));

test.each(yaml.filter(({ data }) => data.faults))('the known faults at $page:$line are read', ({ text, page, data }) =>
  expect(parseKnownFaults(text, page)).toHaveLength(data.faults.length),
);

/** Any other YAML is a CI workflow. */
const machines = yaml.filter(({ data }) => !data.jobs && !data.faults);
const validate = new Ajv({ allErrors: true }).compile(machineJsonSchema());

test.each(machines)('the machine file at $page:$line builds, or as a part of one fits the schema', ({ data }) => {
  validate(data.iommuMap ? { pci: data } : data);
  expect((validate.errors ?? []).filter(({ keyword }) => data.version || keyword !== 'required')).toEqual([]);
  if (!data.version) return;
  for (const device of data.devices ?? []) device.file &&= join(reader.folder, device.file);
  createMachine(data).close();
});
