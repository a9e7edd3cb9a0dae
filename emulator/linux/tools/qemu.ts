import { basename, dirname, join, relative, resolve } from 'node:path';
import { MissingToolError, messageOf } from '../../../devices/core/errors.js';
import { isFolder } from '../../util/files.js';
import { cachePath } from '../../util/paths.js';
import { ARCHES, hostArch, type Arch } from './arch.js';
import { cached } from './cache.js';
import { hostPrograms } from './debian.js';
import { isProgram, run, which, type Tool } from './run.js';

/** 10.1.0 has a vfio-user client too, but not one that we can use. */
const OLDEST = '10.1.1';

/** Why a QEMU will not do, if so. */
async function objectionTo(command: string): Promise<string | undefined> {
  if (!isProgram(command)) return 'is not a program';
  try {
    const version = /^QEMU emulator version ([\d.]+)/.exec(await run(command, ['--version']))?.[1];
    if (!version) return 'is not QEMU';
    if (version.localeCompare(OLDEST, 'en', { numeric: true }) < 0) return `is version ${version}`;
    const devices = await run(command, ['-machine', 'none', '-device', 'help']);
    return devices.includes('"vfio-user-pci"') ? undefined : 'has no vfio-user-pci';
  } catch (error) {
    return `does not run: ${messageOf(error)}`;
  }
}

/** The setting is a folder or a program. A QEMU for another architecture stands for the folder that it is in. */
function chosenQemu(setting: string, arch: Arch): string {
  const { qemu } = ARCHES[arch];
  if (isFolder(setting)) return resolve(setting, qemu);
  const path = (!setting.includes('/') && which(setting)) || resolve(setting);
  const name = basename(path);
  if (arch === 'armhf' && name === ARCHES.arm64.qemu) return path;
  return Object.values(ARCHES).some((other) => other.qemu === name) ? join(dirname(path), qemu) : path;
}

async function debianQemu(arch: Arch): Promise<Tool> {
  const packages = [...new Set(Object.values(ARCHES).map((names) => names.qemuPackage))];
  const root = await hostPrograms({ packages, backports: true });
  const command = join(root, 'usr/bin', ARCHES[arch].qemu);
  // What is unpacked never changes, so it is checked once.
  await cached(`${relative(cachePath(), root)}-checked`, async () => {
    const objection = await objectionTo(command);
    if (!objection) return;
    throw new MissingToolError(`Debian's ${command} ${objection}. Set IOMMULAB_QEMU to QEMU ${OLDEST} or later.`);
  });
  return {
    command,
    args: ['usr/share/qemu', 'usr/share/seabios', 'usr/lib/ipxe/qemu'].flatMap((folder) => ['-L', join(root, folder)]),
    env: { QEMU_MODULE_DIR: join(root, 'usr/lib', ARCHES[hostArch()].triplet, 'qemu') },
  };
}

/** A QEMU with a vfio-user client: the one that IOMMULAB_QEMU names, or a suitable one on PATH, or else Debian's. */
export async function findQemu(arch: Arch): Promise<Tool> {
  const setting = process.env.IOMMULAB_QEMU;
  const command = setting ? chosenQemu(setting, arch) : which(ARCHES[arch].qemu);
  if (command) {
    const objection = await objectionTo(command);
    if (!objection) return { command, args: [], env: {} };
    if (setting) {
      throw new MissingToolError(
        `IOMMULAB_QEMU: ${command} ${objection}. Name QEMU ${OLDEST} or later, or unset it to use Debian's.`,
      );
    }
  }
  return debianQemu(arch);
}
