/** `npm run bugs`: puts each recorded bug into the test kernel, and sees whether `linux --thorough` catches it. */
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command } from 'commander';
import { writeOutput } from '../../emulator/cli/output.js';
import { runLinux, type LinuxRun } from '../../emulator/linux/testing.js';
import { changedTestKernel, testKernel } from '../../emulator/linux/tools/index.js';
import { cachePath } from '../../emulator/paths.js';
import { setUp } from '../setup.js';
import { applyEdits } from './edit.js';
import { isCounted, RECORDS, RIGHT_RULES, TARGETS, type BugRecord } from './records.js';

type Iommu = BugRecord['iommu'];

const STEPS = ['build', 'clean', 'bugs', 'table'];

const command = new Command('npm run bugs --')
  .argument('[PATTERN...]', 'only the records with this text in their id')
  .option('--steps <LIST>', 'which steps to take; results are kept between runs', STEPS.join())
  .parse();
const steps = command.opts<{ steps: string }>().steps.split(',');
const records = RECORDS.filter(({ id }) => command.args.length === 0 || command.args.some((text) => id.includes(text)));
if (records.length === 0) command.error('no record matches', { exitCode: 2 });
if (!steps.every((step) => STEPS.includes(step))) command.error(`the steps are ${STEPS.join()}`, { exitCode: 2 });

const resultPath = (name: string): string => cachePath('driver-bugs', `${name}.json`);

function stored(name: string): LinuxRun | undefined {
  return existsSync(resultPath(name)) ? (JSON.parse(readFileSync(resultPath(name), 'utf8')) as LinuxRun) : undefined;
}

async function imageWith({ iommu, file, function: name, edit }: BugRecord): Promise<string> {
  const { kernel } = TARGETS[iommu];
  const source = readFileSync(join((await testKernel(kernel)).source, file), 'utf8');
  return changedTestKernel(kernel, file, applyEdits(source, name, [edit].flat()));
}

/** The same command for every kernel of a board. */
async function boot(name: string, iommu: Iommu, image?: string): Promise<void> {
  const { board, kernel } = TARGETS[iommu];
  const clean = await testKernel(kernel);
  const files = ['--kernel', image ?? clean.image, '--modules', clean.modules, '--kernel-build', clean.buildTree];
  const run = await runLinux([board, '--thorough', '--fail-fast', ...files]);
  writeOutput(resultPath(name), JSON.stringify(run, undefined, 2));
  console.error(`${name}: ${verdictOf(run)} (${resultPath(name)})`);
}

function verdictOf({ status, findings, failed }: LinuxRun): string {
  if (status === 0) return 'passes';
  const rules = [...new Set(findings.map(({ rule }) => `\`${rule}\``))];
  return rules.length > 0 ? rules.join(', ') : `test: ${failed.join('; ')}`;
}

function printTable(): void {
  const rows = records.map((record) => {
    const run = stored(`clean-${record.iommu}`)?.status === 0 ? stored(record.id) : undefined;
    const right: readonly string[] = RIGHT_RULES[record.kind];
    const caught = run?.status === 1;
    const explained = caught && run.findings.some(({ rule }) => right.includes(rule));
    const verdict = !run ? 'no run beside a clean one' : caught ? verdictOf(run) : 'missed';
    return { record, caught, explained, line: `| ${record.id} | ${verdict} | ${explained ? 'yes' : 'no'} |` };
  });
  const counted = rows.filter(({ record }) => isCounted(record));
  const share = (key: 'caught' | 'explained'): string =>
    `${counted.filter((row) => row[key]).length} of ${counted.length}`;
  console.log(['| bug | caught by | right cause |', '| --- | --- | --- |', ...rows.map(({ line }) => line)].join('\n'));
  console.log(`\n${share('caught')} caught, ${share('explained')} by a finding that names the right cause.`);
}

setUp();
if (steps.includes('build')) for (const record of records) console.error(`${record.id}: ${await imageWith(record)}`);
if (steps.includes('clean'))
  for (const iommu of new Set(records.map((each) => each.iommu))) await boot(`clean-${iommu}`, iommu);
if (steps.includes('bugs')) for (const record of records) await boot(record.id, record.iommu, await imageWith(record));
if (steps.includes('table')) printTable();
