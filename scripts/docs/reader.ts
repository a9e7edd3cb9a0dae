/** For the tests of the docs: someone who types a page's commands, one after the other, in a folder of their own. */
import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { killOnExit, temporaryFolder } from '../../emulator/util/cleanup.js';
import { packagePath } from '../../emulator/util/paths.js';
import { COMMAND } from '../../emulator/util/testing/command.js';
import { ended, succeeded, type Ended } from '../processes.js';

const ADDRESS = /http:\/\/127\.0\.0\.1:\d+\/\S*/;
const DMESG = `[   12.345678] DMAR: DRHD: handling fault status reg 2
[   12.345690] DMAR: [DMA Write NO_PASID] Request device [00:02.0] fault addr 0x10000 [fault reason 0x05] PTE Write access is not set
`;

export class Reader {
  readonly folder = temporaryFolder().path;
  /** Of the monitor that this reader has started. No other is ever called. */
  address: string | undefined;
  private server: { child: ChildProcessWithoutNullStreams; result: Promise<Ended> } | undefined;

  /** The folder has the package, and the files that the docs take for the reader's own. */
  constructor() {
    const path = (name: string): string => join(this.folder, name);
    cpSync(packagePath('docs/examples'), path('docs/examples'), { recursive: true });
    cpSync(packagePath('docs/examples/unmap.ts'), path('my-scenario.ts'));
    mkdirSync(path('node_modules'));
    symlinkSync(packagePath(), path('node_modules/iommulab'));
    writeFileSync(path('package.json'), '{ "type": "module" }');
    writeFileSync(path('disk.img'), Buffer.alloc(2 ** 20));
    writeFileSync(path('dmesg.txt'), DMESG);
  }

  /** Its standard output. It throws if the command fails. */
  run(program: 'iommulab' | 'tsx', ...args: string[]): Promise<string> {
    return succeeded(this.start(program, args));
  }

  /** Starts a command that does not end by itself, in place of the one before, and waits until it prints. */
  async serve(...args: string[]): Promise<void> {
    await this.stop();
    const child = this.start('iommulab', args);
    const result = ended(child);
    const messages = args.includes('--monitor') ? once(child.stderr, 'data') : undefined;
    const early = await Promise.race([result, Promise.all([messages, once(child.stdout, 'data')])]);
    if ('status' in early) throw new Error(`iommulab ${args.join(' ')} ended with ${early.status}:\n${early.stderr}`);
    this.address = ADDRESS.exec(String(early[0]))?.[0];
    this.server = { child, result };
  }

  async stop(): Promise<void> {
    const { server } = this;
    this.server = this.address = undefined;
    server?.child.kill();
    await server?.result;
  }

  private start(program: 'iommulab' | 'tsx', args: string[]): ChildProcessWithoutNullStreams {
    const script = program === 'tsx' ? packagePath('node_modules/.bin/tsx') : COMMAND;
    const env = { ...process.env, IOMMULAB_MONITOR: this.address };
    const child = spawn(process.execPath, [script, ...args], { cwd: this.folder, env });
    killOnExit(child);
    // For the commands that the docs put behind `dmesg |`.
    child.stdin.on('error', () => undefined).end(DMESG);
    return child;
  }
}
