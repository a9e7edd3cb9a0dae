/** For the project's own tests: starts a Chromium. */
import { copyFileSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { chromium, type Browser } from 'playwright-core';
import { MissingToolError } from '../../../../devices/core/errors.js';
import { suiteName } from '../../../linux/tools/release.js';
import { ARCHES, hostArch } from '../../../linux/tools/arch.js';
import { cached } from '../../../linux/tools/cache.js';
import { unpackPrograms } from '../../../linux/tools/debian.js';
import { isProgram, which } from '../../../linux/tools/run.js';

const NAMES = ['chromium-headless-shell', 'chromium', 'google-chrome'];
const FLAGS = ['--disable-gpu', '--disable-quic', '--disable-background-networking', '--disable-component-update'];
/** Mesa's drivers are half of the download, and nothing here draws with them. */
const UNWANTED = /^(mesa-|libllvm|libz3|libgl1|libglx|x11-utils)/;
const HOME = 'usr/lib/chromium';
const FONTS = `<fontconfig>
  <dir prefix="relative">usr/share/fonts</dir>
  <cachedir prefix="xdg">font-cache</cachedir>
  <alias><family>sans-serif</family><prefer><family>Liberation Sans</family></prefer></alias>
  <alias><family>sans</family><prefer><family>Liberation Sans</family></prefer></alias>
  <alias><family>monospace</family><prefer><family>DejaVu Sans Mono</family></prefer></alias>
</fontconfig>
`;

/**
 * Chromium looks for its data beside /proc/self/exe, which is the loader here, and starts that for each of its
 * processes. So a copy of the loader goes into its folder, and it is told to start this script instead.
 */
function writeStarter(root: string): void {
  const libraries = `usr/lib/${ARCHES[hostArch()].triplet}`;
  const loader = readdirSync(join(root, libraries)).find((name) => name.startsWith('ld-linux'));
  if (!loader) throw new MissingToolError("Debian's Chromium came without a loader.");
  copyFileSync(join(root, libraries, loader), join(root, HOME, 'loader'));
  writeFileSync(join(root, 'fonts.conf'), FONTS);
  mkdirSync(join(root, 'font-cache'));
  const script = [
    '#!/bin/sh',
    'root="${0%/*}"',
    'export FONTCONFIG_FILE="$root/fonts.conf" XDG_CACHE_HOME="$root"',
    `exec "$root/${HOME}/loader" --library-path "$root/${libraries}:$root/${libraries}/pulseaudio:$root/${HOME}" \\`,
    `  "$root/${HOME}/chromium-headless-shell.elf" --no-zygote --browser-subprocess-path="$0" "$@"\n`,
  ];
  writeFileSync(join(root, 'chromium'), script.join('\n'), { mode: 0o755 });
}

async function debianChromium(): Promise<string> {
  const packages = ['chromium-headless-shell', 'fonts-liberation', 'fonts-dejavu-core'];
  const root = await cached(`${await suiteName()}/chromium-${hostArch()}`, async (folder, scratch) => {
    await unpackPrograms({ packages, wanted: (name) => !UNWANTED.test(name) }, folder, scratch);
    writeStarter(folder);
  });
  return join(root, 'chromium');
}

/** The one that IOMMULAB_CHROMIUM names, or one on PATH, or else Debian's from the download cache. */
export async function launchChromium(): Promise<Browser> {
  const setting = process.env.IOMMULAB_CHROMIUM;
  const own = setting ? (which(setting) ?? setting) : NAMES.map(which).find(Boolean);
  if (own && !isProgram(own)) throw new MissingToolError(`IOMMULAB_CHROMIUM: ${own} is not a program.`);
  return chromium.launch({ executablePath: own ?? (await debianChromium()), args: FLAGS });
}
