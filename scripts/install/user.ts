/** For the tests of installing: a user who is not root, with an empty home. */
import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { chmodSync, cpSync, existsSync, mkdirSync, readdirSync, realpathSync, symlinkSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { which } from '../../emulator/linux/tools/run.js';
import { killOnExit, temporaryFolder } from '../../emulator/util/cleanup.js';
import { succeeded } from '../processes.js';

const NOBODY = 65534;
const COMPILER = /(^|-)(cc|gcc|c89|c99|c\+\+|g\+\+|clang|clang\+\+|make)(-\d+)?$/;
/** Where a mirror is, and how to get there. */
const INHERITED = /^(IOMMULAB_(MIRROR|KEYRING)|(https?|no)_proxy)$/i;

/** As whoever runs the tests, but without the settings that `npm test` hands down from this project's folder. */
export function asSelf(cwd: string, command: string, ...args: string[]): ChildProcessWithoutNullStreams {
  const own = /^npm_(?!config_)|^npm_config_(loglevel|local_prefix|omit_lockfile_registry_resolved)$|^NODE_ENV$/;
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !own.test(name)));
  return spawn(command, args, { cwd, env });
}

function tool(name: string): string {
  const path = which(name);
  if (!path) throw new Error(`The tests of installing need ${name}. Install it.`);
  return realpathSync(path);
}

export class User {
  readonly home = temporaryFolder().path;
  /** Without it, PATH has the system's programs but for compilers and make. */
  hasCompiler = false;
  readonly env: NodeJS.ProcessEnv = {
    ...Object.fromEntries(Object.entries(process.env).filter(([name]) => INHERITED.test(name))),
    HOME: this.home,
  };
  private readonly identity = process.getuid?.() === 0 ? { uid: NOBODY, gid: NOBODY } : undefined;

  /** Node and npm are copied, since they may lie where only root can read. */
  constructor() {
    const [bin, npm] = [this.folder('bin'), join(this.home, 'npm')];
    cpSync(process.execPath, join(bin, 'node'));
    chmodSync(join(bin, 'node'), 0o755);
    cpSync(dirname(dirname(tool('npm'))), npm, { recursive: true, filter: (path) => !/\/\.?npmrc$/.test(path) });
    for (const name of ['npm', 'npx']) symlinkSync(join(npm, `bin/${name}-cli.js`), join(bin, name));
    symlinkSync(tool('git'), join(bin, 'git'));
    const ordinary = new Set(['/usr/bin', '/bin'].flatMap((folder) => readdirSync(folder)));
    for (const name of ordinary) {
      if (COMPILER.test(name) || existsSync(join(bin, name))) continue;
      symlinkSync(join(existsSync(`/usr/bin/${name}`) ? '/usr/bin' : '/bin', name), join(bin, name));
    }
  }

  folder(name: string): string {
    const path = join(this.home, name);
    mkdirSync(path, { recursive: true });
    return path;
  }

  /** Makes what is in the home so far the user's own. */
  async takeOver(): Promise<void> {
    if (this.identity) await succeeded(asSelf(this.home, 'chown', '-hR', `${NOBODY}:${NOBODY}`, '.'));
  }

  start(cwd: string, command: string, ...args: string[]): ChildProcessWithoutNullStreams {
    const PATH = [join(this.home, 'bin'), ...(this.hasCompiler ? [process.env.PATH] : [])].join(delimiter);
    const child = spawn(command, args, { cwd, env: { ...this.env, PATH }, ...this.identity });
    killOnExit(child);
    return child;
  }
}
