/** Where Debian's packages come from, and the keys that vouch for them. */
import { existsSync, readdirSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { InputError, MissingToolError } from '../../../devices/core/errors.js';
import { cached } from './cache.js';
import { run } from './run.js';

/** These only speed the search up: a release with a newer name is found by its origin. */
const DEBIAN_RELEASE = /^(bullseye|bookworm|trixie|forky|duke|sid|(old)*stable|testing|unstable)$/;
const KEYRING = 'usr/share/keyrings/debian-archive-keyring.gpg';

async function hostSources(fields: string, ...options: string[]): Promise<string[][]> {
  const query = ['indextargets', ...options, '--format', fields, 'Identifier: Packages', 'Component: main'];
  const lines = await run('apt-get', ['-o', 'Dir::Cache::pkgcache=', '-o', 'Dir::Cache::srcpkgcache=', ...query]);
  return lines.split('\n').map((line) => line.split(' '));
}

async function hostMirror(): Promise<string | undefined> {
  const sources = await hostSources('$(REPO_URI) $(RELEASE)', '--no-release-info');
  // Other vendors use Debian's release names too, but have no -updates suite beside them.
  const mirror = sources.find(
    ([uri, release]) =>
      DEBIAN_RELEASE.test(release) && sources.some((other) => other[0] === uri && other[1] === `${release}-updates`),
  );
  if (mirror) return mirror[0];
  // The origin is the better evidence, but it is slow to get, and known only once the host has run `apt-get update`.
  const origins = await hostSources('$(REPO_URI) $(RELEASE) $(ORIGIN)');
  const named = sources.filter(([uri, release]) => DEBIAN_RELEASE.test(release) && /\/debian\/$/.test(uri));
  return (origins.find(([, release, origin]) => origin === 'Debian' && /^[a-z]+$/.test(release)) ??
    named.find(([uri]) => !origins.some(([known]) => known === uri)))?.[0];
}

/** The mirror that IOMMULAB_MIRROR names, or else the one in the host's apt sources. */
export async function findMirror(): Promise<string> {
  const setting = process.env.IOMMULAB_MIRROR;
  if (setting && !/^[a-z][a-z+]*:\/[^\s#]+$/.test(setting)) {
    throw new InputError(`IOMMULAB_MIRROR must be the URL of a Debian mirror, not ${JSON.stringify(setting)}.`);
  }
  const mirror = setting || (await hostMirror());
  if (mirror) return mirror;
  throw new MissingToolError(
    "This host's apt sources name no Debian mirror. Set IOMMULAB_MIRROR to the URL of one: the folder with dists/ in it.",
  );
}

/** Debian's archive keys. A host that lacks them, such as Ubuntu, gets them from its own signed archive. */
export async function findKeyring(): Promise<string> {
  const setting = process.env.IOMMULAB_KEYRING;
  if (setting && !existsSync(setting)) throw new InputError(`IOMMULAB_KEYRING names ${setting}, which does not exist.`);
  if (setting) return resolve(setting);
  if (existsSync(`/${KEYRING}`)) return `/${KEYRING}`;
  const root = await cached('keyring', async (folder, scratch) => {
    await run('apt-get', ['download', 'debian-archive-keyring'], { cwd: scratch }).catch(() => {
      throw new MissingToolError(
        "Downloads are checked against Debian's keys. Install debian-archive-keyring, or set IOMMULAB_KEYRING to its file.",
      );
    });
    await run('dpkg-deb', ['-x', join(scratch, readdirSync(scratch)[0]), folder]);
  });
  return join(root, KEYRING);
}
