/** Takes the facts of a built package's surface from outside, as its users meet them. */
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { pathToFileURL } from 'node:url';
import type * as Api from '../../emulator/index.js';
import { MonitorClient } from '../../emulator/monitor/client.js';
import { addressIn } from '../../emulator/monitor/testing.js';
import { killOnExit, temporaryFolder } from '../../emulator/util/cleanup.js';
import { packagePath } from '../../emulator/util/paths.js';
import { type Facts, keysOf } from './facts.js';

const BOARDS = ['smmuv3', 'vtd', 'mt8173', 'mt8192', 'dra7'];
const COMMANDS = ['test', 'describe', 'linux', 'run', 'monitor', 'explain', 'trace'];
const SCENARIO = packagePath('scripts/release/samples/0.1.0-scenario.mjs');

/** The files and folders of the package that the docs tell users to read. */
const DOCUMENTED = [
  'docs/examples',
  'emulator/linux/tools/kernel-config',
  'emulator/machine/boards',
  'guest-tests/linux/edu-vfio.c',
  'guest-tests/linux/lib',
  'guest-tests/linux/module/interface.h',
  'guest-tests/linux/module/omap.c',
  'machine.schema.json',
];

const KERNEL_LOG = `DMAR: [DMA Write NO_PASID] Request device [00:02.0] fault addr 0x9000 [fault reason 0x05] PTE Write access is not set
arm-smmu-v3 9050000.smmuv3: event 0x10 received:
arm-smmu-v3 9050000.smmuv3: 	0x0000000800000010
arm-smmu-v3 9050000.smmuv3: 	0x0000020000000000
arm-smmu-v3 9050000.smmuv3: 	0x0000000000009000
arm-smmu-v3 9050000.smmuv3: 	0x0000000000000000
`;

/** In order, on a machine with an edu and an empty port. */
const MONITOR_CALLS = [
  ...['status', 'plug dma-engine,id=pf,bus=port', 'vfs pf 1', 'topology', 'domains', 'counters', 'map edu0'],
  ...['memory 0x40000000 8', 'explain edu0 0x1000', 'history', 'pause', 'step', 'resume', 'reset edu0'],
  ...['detach edu0', 'assign edu0 edu.sock', 'reattach edu0', 'inject walk-abort', 'snapshot live.snapshot'],
  ...['unplug pf --surprise'],
];

interface Manifest {
  bin: Record<string, string>;
  exports: Record<string, unknown>;
  files: string[];
}

/** What an entry of package.json's `files` covers. */
function globOf(entry: string): RegExp {
  const parts: Record<string, string> = { '!': '', '**/': '(.*/)?', '*': '[^/]*', '.': '\\.' };
  return new RegExp(`^${entry.replace(/!|\*\*\/|[*.]/g, (part) => parts[part])}(/|$)`);
}

/** A clone of the project that has been built. Its commands run in a folder of their own. */
export class Package {
  private readonly folder = temporaryFolder().path;
  private readonly manifest: Manifest;
  private readonly command: string;

  constructor(private readonly root: string) {
    this.manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')) as Manifest;
    this.command = join(root, this.manifest.bin.iommulab);
  }

  /** Of each command: how many arguments it takes, its subcommands, and its flags with their values and choices. */
  async flags(): Promise<Facts> {
    const facts: Facts = {};
    for (const name of ['', ...COMMANDS]) {
      const { stdout } = await this.run(`${name} --help`.trim());
      const usage = /^Usage: .*\[options\](.*)/.exec(stdout)?.[1].match(/[<[].*?[>\]]/g) ?? [];
      const least = usage.filter((word) => word.startsWith('<')).length;
      const most = usage.some((word) => word.includes('...')) ? Infinity : usage.length;
      const counts = [0, 1, 2, 3, 4].filter((count) => count >= least && count <= most);
      const options = stdout.matchAll(/^ {2}(?:(-\w), )?(--[\w-]+)(?: ([<[]))?(.*(?:\n {4}.*)*)/gm);
      facts[`iommulab ${name}`.trim()] = [
        ...counts.map((count) => `${count} arguments`),
        ...(/^Commands:(\n .*)*/m.exec(stdout)?.[0].match(/(?<=^ {2})\w+/gm) ?? []),
        ...[...options].flatMap(([, short, flag, bracket, help]) => [
          ...(short ? [short] : []),
          ...(bracket === '<' ? [] : [flag]),
          ...(bracket ? [`${flag} VALUE`] : []),
          ...(/\((?:choices|default):[^)]*/.exec(help)?.[0].match(/(default:\s+)?"[^"]*"/g) ?? []).map(
            (choice) => `${flag} ${choice.replaceAll('"', '').replace(/\s+/g, ' ')}`,
          ),
        ]),
      ];
    }
    return facts;
  }

  /** The exit status of each of many calls, and the keys of the JSON that it prints. */
  async calls(): Promise<Facts> {
    const facts: Facts = {};
    const call = async (line: string, env: NodeJS.ProcessEnv = {}): Promise<string> => {
      const { status, stdout, stderr } = await this.run(line, env);
      const values = line.includes('--json') && stdout ? stdout.trim().split(/\n(?=\{)/) : [];
      const keys = values.map((text) => JSON.parse(text) as { kind?: string });
      facts[line] = [`exit ${status}`, ...new Set(keys.flatMap((value) => keysOf(value, value.kind)))];
      return stderr;
    };
    writeFileSync(join(this.folder, 'mine.mjs'), readFileSync(SCENARIO));
    writeFileSync(join(this.folder, 'dmesg'), KERNEL_LOG);

    const printed = await call('test mine.mjs --machine all --json --trace run.trace --findings findings');
    const findings = readFileSync(join(this.folder, 'findings'), 'utf8').trim().split('\n');
    facts['--findings'] = keysOf(findings.map((line) => JSON.parse(line) as unknown));
    for (const board of BOARDS) {
      const device = new RegExp(`^device ${board} (\\S+)`, 'm').exec(printed)?.[1];
      await Promise.all([call(`describe ${board} --json`), call(`explain ${board}.snapshot ${device} 0x10000 --json`)]);
      if (board === 'vtd') await call(`explain vtd.snapshot ${device} --json`);
      if (board === 'smmuv3') await call(`explain smmuv3.snapshot ${device} 0x20000 --write --json`);
    }
    const lines = [
      ...['describe --json', 'test --list --json', 'linux smmuv3 --list --thorough --json', 'explain dmesg --json'],
      ...['trace run.trace --json', 'trace run.trace --summary --json', 'test unmapped --machine vtd --json'],
      ...['nonsense', 'test --nonsense', 'describe nonsense', 'linux nonsense', 'run nonsense', 'trace nonsense'],
      ...['explain mine.mjs', 'monitor nonsense'],
    ];
    for (const line of lines) await call(line);
    await call('run vtd --assign edu0=edu.sock', { CC: 'false', IOMMULAB_CACHE: join(this.folder, 'cache') });
    facts['run, until SIGTERM'] = await this.monitored(async (address) => {
      for (const line of MONITOR_CALLS) await call(`monitor - ${line} --json`, { IOMMULAB_MONITOR: address });
      const client = await MonitorClient.connect(address);
      for (const request of ['machines', 'activity', 'subscribe', 'unsubscribe'] as const)
        facts[`request ${request}`] = ['answered', ...keysOf(await client.request(request, {}))];
      client.close();
    });
    return facts;
  }

  /** What the package exports at run time, and the counters of each type of component on the boards. */
  async names(): Promise<Facts> {
    const api = (await import(pathToFileURL(join(this.root, 'dist/index.js')).href)) as typeof Api;
    const facts: Facts = { exports: Object.keys(api) };
    const { deviceTypes } = JSON.parse((await this.run('describe --json')).stdout) as Record<
      string,
      { name: string }[]
    >;
    facts['device types'] = deviceTypes.map(({ name }) => name);
    const endpoints = ['edu', 'nvme', 'virtio-blk,iommu=none', 'dma-engine', 'iommu-testdev'];
    const machines = [
      ...BOARDS.map((name) => api.createMachine(name)),
      api.createMachine('smmuv3', { devices: endpoints }),
    ];
    for (const machine of machines) {
      const { iommus, blocks, devices } = machine.describe();
      for (const { id, type } of [...iommus, ...blocks, ...devices])
        facts[`counters of ${type}`] = Object.keys(machine.counters(id));
      machine.close();
    }
    return facts;
  }

  /** The entry points, and the documented files that package.json publishes. */
  paths(): Facts {
    const { bin, exports, files } = this.manifest;
    const published = DOCUMENTED.filter((path) => existsSync(join(this.root, path)))
      .flatMap((path) =>
        path.includes('.') ? [path] : readdirSync(join(this.root, path)).map((name) => `${path}/${name}`),
      )
      .filter((path) => files.findLast((entry) => globOf(entry).test(path))?.startsWith('!') === false);
    return { bin: Object.entries(bin).flat(), exports: Object.keys(exports), files: published };
  }

  private run(line: string, env = {}): Promise<{ status: number | null; stdout: string; stderr: string }> {
    const options = { cwd: this.folder, env: { ...process.env, ...env }, maxBuffer: 2 ** 28 };
    return new Promise((done) => {
      const child = execFile(process.execPath, [this.command, ...line.split(' ')], options, (_, stdout, stderr) =>
        done({ status: child.exitCode, stdout, stderr }),
      );
    });
  }

  /** Runs a machine with a monitor while `use` lasts, and gives its exit status. */
  private async monitored(use: (address: string) => Promise<void>): Promise<string[]> {
    const args = 'run smmuv3 --device edu,id=edu0 --device root-port,id=port --monitor 0'.split(' ');
    const child = spawn(process.execPath, [this.command, ...args], { cwd: this.folder });
    const [kill, ended] = [killOnExit(child), once(child, 'exit')];
    try {
      const [line] = (await once(createInterface(child.stderr), 'line')) as string[];
      await use(addressIn(`${line}\n`) ?? line);
      child.kill();
      return [`exit ${(await ended)[0]}`];
    } finally {
      kill();
    }
  }
}
