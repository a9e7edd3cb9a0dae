/** `npm run bugs`: puts each recorded bug into the test kernel, and sees whether `linux --thorough` catches it. */
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command } from 'commander';
import { writeOutput } from '../../emulator/cli/output.js';
import { runOnPeer } from '../../emulator/tests/testing/peer.js';
import { runLinux, type LinuxRun } from '../../emulator/linux/testing/command.js';
import { testKernel } from '../../emulator/linux/kernel/test-kernel.js';
import { cachePath } from '../../emulator/util/paths.js';
import { setUp } from '../setup.js';
import { changedTestKernel } from './changed-kernel.js';
import { applyEdits } from './edit.js';
import { RECORDS, RIGHT_RULES, TARGETS, type BugRecord } from './records.js';

/** An IOMMU with one of Debian's kernels. */
type Target = Pick<BugRecord, 'iommu' | 'kernelSource'>;
type Result = Pick<LinuxRun, 'status' | 'failed' | 'findings' | 'tests'>;

const STEPS = ['build', 'clean', 'bugs', 'peer', 'seeds', 'table'];
const SEEDS = [1, 2, 3];

const command = new Command('npm run bugs --')
  .argument('[PATTERN...]', 'only the records with this text in their id')
  .option('--steps <LIST>', 'which steps to take; results are kept between runs', STEPS.join())
  .parse();
const steps = command.opts<{ steps: string }>().steps.split(',');
const records = RECORDS.filter(({ id }) => command.args.length === 0 || command.args.some((text) => id.includes(text)));
if (records.length === 0) command.error('no record matches', { exitCode: 2 });
if (!steps.every((step) => STEPS.includes(step))) command.error(`the steps are ${STEPS.join()}`, { exitCode: 2 });

const resultPath = (name: string): string => cachePath('driver-bugs', `${name}.json`);

function nameOf({ iommu, kernelSource }: Target, name: string = iommu): string {
  return kernelSource ? `${name}-${kernelSource}` : name;
}

function stored(name: string): Result | undefined {
  return existsSync(resultPath(name)) ? (JSON.parse(readFileSync(resultPath(name), 'utf8')) as Result) : undefined;
}

async function imageWith({ iommu, kernelSource, file, function: name, edit }: BugRecord): Promise<string> {
  const { kernel } = TARGETS[iommu];
  const source = readFileSync(join((await testKernel(kernel, { source: kernelSource })).source, file), 'utf8');
  return changedTestKernel(kernel, file, applyEdits(source, name, [edit].flat()), { source: kernelSource });
}

function store(name: string, run: Result): void {
  writeOutput(resultPath(name), JSON.stringify(run, undefined, 2));
  console.error(`${name}: ${verdictOf(run)} (${resultPath(name)})`);
}

/** The same command for every kernel of a board. */
async function boot(
  { iommu, kernelSource }: Target,
  image?: string,
  board: string = TARGETS[iommu].boards[0],
  ...more: string[]
): Promise<Result> {
  const clean = await testKernel(TARGETS[iommu].kernel, { source: kernelSource });
  const files = ['--kernel', image ?? clean.image, '--modules', clean.modules, '--kernel-build', clean.buildTree];
  return runLinux([board, '--thorough', '--fail-fast', ...files, ...more]);
}

/** The guest tests that can run on QEMU's own IOMMU and devices. */
async function bootOnPeer(iommu: 'smmuv3' | 'vtd', source?: string, image?: string): Promise<Result> {
  const clean = await testKernel(TARGETS[iommu].kernel, { source });
  const tests = await runOnPeer(iommu, { kernel: image ?? clean.image, modules: clean.modules });
  const failed = tests.filter(({ status }) => status === 'failed').map(({ name }) => name);
  return { status: failed.length > 0 ? 1 : 0, failed, findings: [], tests };
}

/** A run counts only beside a clean kernel's that passed. */
function counting(prefix: string, record: BugRecord): Result | undefined {
  return stored(`${prefix}clean-${nameOf(record)}`)?.status === 0 ? stored(`${prefix}${record.id}`) : undefined;
}

function verdictOf({ status, findings, failed }: Result): string {
  if (status === 0) return 'passes';
  const rules = [...new Set(findings.map(({ rule }) => `\`${rule}\``))];
  return rules.length > 0 ? rules.join(', ') : `test: ${failed.join('; ')}`;
}

function printTable(): void {
  const rows = records.map((record) => {
    const run = counting('', record);
    const peer = counting('peer-', record);
    const onPeer = peer && (peer.status === 0 ? 'missed' : 'noticed');
    const right: readonly string[] = RIGHT_RULES[record.kind];
    const caught = run?.status === 1;
    const explained = caught && run.findings.some(({ rule }) => right.includes(rule));
    const verdict = !run ? 'no run beside a clean one' : caught ? verdictOf(run) : 'missed';
    return {
      caught,
      explained,
      line: `| ${record.id} | ${verdict} | ${explained ? 'yes' : 'no'} | ${onPeer ?? ''} |`,
    };
  });
  const share = (key: 'caught' | 'explained'): string => `${rows.filter((row) => row[key]).length} of ${rows.length}`;
  console.log(
    [
      "| bug | caught by | right cause | on QEMU's IOMMU |",
      '| --- | --- | --- | --- |',
      ...rows.map(({ line }) => line),
    ].join('\n'),
  );
  console.log(`\n${share('caught')} caught, ${share('explained')} by a finding that names the right cause.`);
}

async function score(target: Target): Promise<void> {
  const { iommu, kernelSource } = target;
  const own = records.filter((record) => nameOf(record) === nameOf(target));
  if (steps.includes('build')) for (const record of own) console.error(`${record.id}: ${await imageWith(record)}`);
  if (steps.includes('clean')) store(`clean-${nameOf(target)}`, await boot(target));
  if (steps.includes('bugs')) for (const record of own) store(record.id, await boot(target, await imageWith(record)));
  if (steps.includes('peer') && (iommu === 'smmuv3' || iommu === 'vtd')) {
    store(`peer-clean-${nameOf(target)}`, await bootOnPeer(iommu, kernelSource));
    for (const record of own)
      store(`peer-${record.id}`, await bootOnPeer(iommu, kernelSource, await imageWith(record)));
  }
  for (const board of steps.includes('seeds') ? TARGETS[iommu].boards : []) {
    for (const seed of SEEDS)
      store(
        `${nameOf(target, board)}-seed-${seed}`,
        await boot(target, undefined, board, '--cpus', '2', '--seed', `${seed}`),
      );
  }
}

setUp();
for (const target of new Map(records.map((record) => [nameOf(record), record])).values()) await score(target);
if (steps.includes('table')) printTable();
