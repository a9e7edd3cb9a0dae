/** Gets Debian packages with the host's apt-get, in a state of our own: no root, and no change to the host. */
import { mkdirSync, readFileSync, readdirSync, rmSync, statSync, writeFileSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { MissingToolError, messageOf } from '../../../devices/core/errors.js';
import { cachePath } from '../../util/paths.js';
import type { Arch } from './arch.js';
import { withLock } from './cache.js';
import { findKeyring, findMirror } from './mirror.js';
import { progress, run, which } from './run.js';

export const RELEASE = 'trixie';
const LISTS_LIFETIME_MS = 60 * 60 * 1000;

export interface PackageSet {
  arch: Arch;
  packages: string[];
  /** Which of the packages and their dependencies to take. The default is all. */
  wanted?: (name: string) => boolean;
  /** Prefers the release's backports. */
  backports?: boolean;
}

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

class Apt {
  private readonly state: string;
  /** Holds the sources that the package lists came from, and is as old as those lists. */
  private readonly stamp: string;

  constructor(
    private readonly arch: Arch,
    private readonly sources: string,
  ) {
    this.state = cachePath('apt', arch);
    this.stamp = join(this.state, 'updated');
    for (const folder of ['lists', 'archives']) mkdirSync(join(this.state, folder, 'partial'), { recursive: true });
    writeFileSync(join(this.state, 'apt.conf'), configuration(this.state, arch));
    writeFileSync(join(this.state, 'status'), '', { flag: 'a' });
  }

  private get(args: string[], cwd?: string): Promise<string> {
    return run('apt-get', ['-c', join(this.state, 'apt.conf'), '-q', ...args], { cwd });
  }

  get fresh(): boolean {
    if (!existsSync(this.stamp) || readFileSync(this.stamp, 'utf8') !== this.sources) return false;
    return Date.now() - statSync(this.stamp).mtimeMs < LISTS_LIFETIME_MS;
  }

  /** Starts from nothing, so that neither a cut-off list nor one that other keys vouched for is used. */
  async update(): Promise<void> {
    progress(`reading Debian's list of ${this.arch} packages`);
    for (const old of ['updated', 'lists']) rmSync(join(this.state, old), { recursive: true, force: true });
    mkdirSync(join(this.state, 'lists/partial'), { recursive: true });
    writeFileSync(join(this.state, 'sources.list'), this.sources);
    await this.get(['update']);
    writeFileSync(this.stamp, this.sources);
  }

  async download({ packages, wanted, backports }: PackageSet, folder: string): Promise<void> {
    const release = backports ? ['-t', `${RELEASE}-backports`] : [];
    const plan = await this.get(['install', '--simulate', ...release, '--', ...packages]);
    const chosen = [...plan.matchAll(/^Inst (\S+) \((\S+)/gm)].filter(([, name]) => wanted?.(name) ?? true);
    progress(`downloading ${packages.join(', ')} for ${this.arch} (${chosen.length} of Debian's packages)`);
    rmSync(folder, { recursive: true, force: true });
    mkdirSync(folder);
    await this.get(['download', ...chosen.map(([, name, version]) => `${name}=${version}`)], folder);
  }
}

async function download(set: PackageSet, folder: string): Promise<void> {
  const what = set.packages.join(', ');
  if (!which('apt-get') || !which('dpkg-deb')) {
    throw new MissingToolError(
      `Getting ${what} from Debian takes apt-get and dpkg-deb. Install your distribution's apt and dpkg packages, ` +
        'or set IOMMULAB_CACHE to a copy of a filled cache.',
    );
  }
  const mirror = await findMirror();
  const options = `signed-by=${encodeURI(await findKeyring())} target=Packages`;
  const sources = [RELEASE, `${RELEASE}-backports`].map((suite) => `deb [${options}] ${mirror} ${suite} main\n`);
  await withLock(`apt/${set.arch}`, async () => {
    const apt = new Apt(set.arch, sources.join(''));
    const anew = (): Promise<void> => apt.update().then(() => apt.download(set, folder));
    // Even fresh lists can name a version that a point release has just replaced.
    await (apt.fresh ? apt.download(set, folder).catch(anew) : anew()).catch((error: unknown) => {
      throw new MissingToolError(
        `Cannot get ${what} from Debian ${RELEASE}. To use another mirror or newer keys, ` +
          `set IOMMULAB_MIRROR or IOMMULAB_KEYRING.\n${messageOf(error)}`,
      );
    });
  });
}

/** Unpacks packages into `root`, running none of their scripts. `scratch` holds the downloads meanwhile. */
export async function unpackPackages(set: PackageSet, root: string, scratch: string): Promise<void> {
  const downloads = join(scratch, 'packages');
  await download(set, downloads);
  const files = readdirSync(downloads).map((name) => join(downloads, name));
  progress(`unpacking ${Math.ceil(files.reduce((sum, file) => sum + statSync(file).size, 0) / 1e6)} MB`);
  mkdirSync(root, { recursive: true });
  const script = 'for package; do dpkg-deb -x "$package" . || exit; done';
  await run('/bin/sh', ['-c', script, 'sh', ...files], { cwd: root });
}
