/** What a kernel's image says about itself. */
import { closeSync, openSync, readFileSync, readSync } from 'node:fs';
import { constants, gunzipSync } from 'node:zlib';
import { InputError } from '../../../devices/core/errors.js';
import { isFile } from '../../util/files.js';
import { type Arch, imageInTree } from '../tools/arch.js';
import { isElf } from './elf.js';

const MAX_UNPACKED_SIZE = 2 ** 30;
const BANNER = 'Linux version ';
const RELEASE = /^\d+\.\d+[!-~]*(?= )/;
const PE_MACHINES: Partial<Record<number, Arch>> = { 0xaa64: 'arm64', 0x1c2: 'armhf', 0x8664: 'amd64' };
const ELF_X86_64 = 62;
/** Smaller than any kernel. */
const MIN_IMAGE_SIZE = 0x10000;

/** The architecture that an image's header names, by the boot protocols in Linux's documentation. */
function archOf(image: Buffer): Arch | undefined {
  if (image.length < MIN_IMAGE_SIZE) return undefined;
  const has = (offset: number, magic: string): boolean =>
    image.toString('latin1', offset, offset + magic.length) === magic;
  if (has(0x38, 'ARMd') || has(0, '\x1f\x8b')) return 'arm64';
  if (has(0x24, '\x18\x28\x6f\x01')) return 'armhf';
  if (has(0x202, 'HdrS') || (isElf(image) && image.readUInt16LE(18) === ELF_X86_64)) return 'amd64';
  return has(4, 'zimg') ? PE_MACHINES[image.readUInt16LE(image.readUInt16LE(0x3c) + 4)] : undefined;
}

export function startOf(path: string): Buffer {
  const start = Buffer.alloc(2 * MIN_IMAGE_SIZE);
  const descriptor = openSync(path, 'r');
  try {
    return start.subarray(0, readSync(descriptor, start));
  } finally {
    closeSync(descriptor);
  }
}

export function checkImage(path: string, arch: Arch): void {
  if (!isFile(path)) throw new InputError(`There is no kernel image ${path}.`);
  const found = archOf(startOf(path));
  if (found === arch) return;
  const problem = found ? `is a kernel for ${found}` : 'is not a kernel image';
  throw new InputError(`${path} ${problem}. This machine boots a file like ${imageInTree(arch)}.`);
}

/** The version in an image, as `uname -r` prints it. An Arm image that unpacks itself does not show it. */
export function versionInImage(path: string): string | undefined {
  const textAt = (bytes: Buffer, at: number): string => bytes.toString('latin1', at, at + 100);
  const start = startOf(path);
  if (textAt(start, 0x202).startsWith('HdrS'))
    return RELEASE.exec(textAt(start, start.readUInt16LE(0x20e) + 0x200))?.[0];
  try {
    const file = readFileSync(path);
    const options = { maxOutputLength: MAX_UNPACKED_SIZE, finishFlush: constants.Z_SYNC_FLUSH };
    const image = textAt(file, 0).startsWith('\x1f\x8b') ? gunzipSync(file, options) : file;
    const at = image.indexOf(BANNER);
    return at < 0 ? undefined : RELEASE.exec(textAt(image, at + BANNER.length))?.[0];
  } catch {
    // QEMU will say what is wrong with the image.
    return undefined;
  }
}
