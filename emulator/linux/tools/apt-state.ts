/** The host's apt-get, in a state of our own: no root, and no change to the host. */
import { existsSync, mkdirSync, readFileSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { cachePath } from '../../util/paths.js';
import { hostArch, type Arch } from './arch.js';
import { findKeyring, findMirror } from './mirror.js';
import { run } from './run.js';

const LISTS_LIFETIME_MS = 60 * 60 * 1000;

/** The host's settings stay, for the sake of its proxy. Its state, pins and hooks do not. */
function configuration(state: string, arch: Arch): string {
  const cleared = ['Pre-Invoke', 'Post-Invoke', 'Post-Invoke-Success', 'Post-Invoke-Stats'].map(
    (hook) => `APT::Update::${hook}`,
  );
  cleared.push('APT::Install::Pre-Invoke', 'APT::Install::Post-Invoke-Success', 'AptCli::Hooks', 'DPkg');
  cleared.push('APT::Architectures', 'APT::Default-Release');
  const settings = {
    'Dir::State': state,
    'Dir::State::lists': join(state, 'lists'),
    'Dir::State::status': join(state, 'status'),
    'Dir::Cache': state,
    'Dir::Cache::archives': join(state, 'archives'),
    'Dir::Cache::pkgcache': 'pkgcache.bin',
    'Dir::Cache::srcpkgcache': '',
    'Dir::Log': state,
    'Dir::Etc::sourcelist': join(state, 'sources.list'),
    'Dir::Etc::sourceparts': '/dev/null',
    'Dir::Etc::preferences': '/dev/null',
    'Dir::Etc::preferencesparts': '/dev/null',
    'APT::Architecture': arch,
    'APT::Architectures::': arch,
    'APT::Install-Recommends': 'false',
    'APT::Install-Suggests': 'false',
    'APT::Get::AllowUnauthenticated': 'false',
    'APT::Update::Error-Mode': 'any',
    // Root would hand the work to the user _apt, who cannot reach our cache.
    'APT::Sandbox::User': 'root',
    'Acquire::AllowInsecureRepositories': 'false',
    'Acquire::Retries': '2',
    // We hold a lock of our own.
    'Debug::NoLocking': 'true',
  };
  const lines = Object.entries(settings).map(([name, value]) => `${name} "${value}";\n`);
  return [...cleared.map((name) => `#clear ${name};\n`), ...lines].join('');
}

/** Lines of a sources.list. `targets` says which index files to fetch. */
export async function sourcesOf(suites: string[], targets = 'target=Packages'): Promise<string[]> {
  const mirror = await findMirror();
  const options = `signed-by=${encodeURI(await findKeyring())} ${targets}`;
  return suites.map((suite) => `deb [${options}] ${mirror} ${suite} main\n`);
}

/** One set of package lists. The caller holds a lock on it. */
export class AptState {
  private readonly state: string;
  /** Holds the sources that the package lists came from, and is as old as those lists. */
  private readonly stamp: string;

  constructor(name: string, arch: Arch) {
    this.state = cachePath('apt', name);
    this.stamp = join(this.state, 'updated');
    for (const folder of ['lists', 'archives']) mkdirSync(join(this.state, folder, 'partial'), { recursive: true });
    writeFileSync(join(this.state, 'apt.conf'), configuration(this.state, arch));
    writeFileSync(join(this.state, 'status'), '', { flag: 'a' });
  }

  get(args: string[], cwd?: string): Promise<string> {
    return run('apt-get', ['-c', join(this.state, 'apt.conf'), '-q', ...args], { cwd });
  }

  isFresh(sources: string): boolean {
    if (!existsSync(this.stamp) || readFileSync(this.stamp, 'utf8') !== sources) return false;
    return Date.now() - statSync(this.stamp).mtimeMs < LISTS_LIFETIME_MS;
  }

  /** Starts from nothing, so that neither a cut-off list nor one that other keys vouched for is used. */
  async update(sources: string): Promise<void> {
    for (const old of ['updated', 'lists']) rmSync(join(this.state, old), { recursive: true, force: true });
    mkdirSync(join(this.state, 'lists/partial'), { recursive: true });
    writeFileSync(join(this.state, 'sources.list'), sources);
    await this.get(['update']);
    writeFileSync(this.stamp, sources);
  }

  /** The Release files of the last update, whose signatures apt has checked. */
  releaseFiles(): string[] {
    const lists = join(this.state, 'lists');
    const names = readdirSync(lists).filter((name) => name.endsWith('Release'));
    return names.map((name) => readFileSync(join(lists, name), 'utf8'));
  }
}

/** The codename of the release that the mirror calls `stable`. */
export async function stableCodename(): Promise<string> {
  // Translations into no language are no files, so only the Release file is fetched.
  const [source] = await sourcesOf(['stable'], 'target=Translations lang=none');
  const apt = new AptState('release', hostArch());
  await apt.update(source);
  const codename = /^Codename: ([a-z]+)$/m.exec(apt.releaseFiles().join('\n'))?.[1];
  if (!codename) throw new Error("The mirror's stable release has no codename.");
  return codename;
}
