import { MissingToolError } from '../../../devices/core/errors.js';

/** A guest architecture, by Debian's name for it. */
export type Arch = 'arm64' | 'amd64' | 'armhf';

interface ArchFacts {
  /** The prefix of its compiler, and its folder under /usr/lib. */
  triplet: string;
  /** Linux's ARCH. */
  kernelArch: string;
  /** Make's target for the kernel's image. */
  image: string;
  /** Which of Debian's kernels we boot. */
  flavour: string;
  qemu: string;
  qemuPackage: string;
  pointerSize: 4 | 8;
  /** Whether its stores can become visible out of order. */
  weakOrder: boolean;
  /** Whether the lowest bit of a function's address marks Thumb code. */
  hasThumb: boolean;
  /** With these a function sets up its frame first of all, and so does a leaf where the compiler offers that. */
  frameFlags: string;
}

export const ARCHES: Record<Arch, ArchFacts> = {
  arm64: {
    triplet: 'aarch64-linux-gnu',
    kernelArch: 'arm64',
    image: 'Image',
    flavour: 'arm64',
    qemu: 'qemu-system-aarch64',
    qemuPackage: 'qemu-system-arm',
    pointerSize: 8,
    weakOrder: true,
    hasThumb: false,
    frameFlags: '-fno-shrink-wrap -mno-omit-leaf-frame-pointer',
  },
  amd64: {
    triplet: 'x86_64-linux-gnu',
    kernelArch: 'x86',
    image: 'bzImage',
    flavour: 'amd64',
    qemu: 'qemu-system-x86_64',
    qemuPackage: 'qemu-system-x86',
    pointerSize: 8,
    weakOrder: false,
    hasThumb: false,
    frameFlags: '-fno-shrink-wrap -mno-omit-leaf-frame-pointer',
  },
  armhf: {
    triplet: 'arm-linux-gnueabihf',
    kernelArch: 'arm',
    image: 'zImage',
    flavour: 'armmp',
    qemu: 'qemu-system-arm',
    qemuPackage: 'qemu-system-arm',
    pointerSize: 4,
    weakOrder: true,
    hasThumb: true,
    frameFlags: '-fno-shrink-wrap',
  },
};

/** Where the kernel's image lies within a build tree. */
export function imageInTree(arch: Arch): string {
  return `arch/${ARCHES[arch].kernelArch}/boot/${ARCHES[arch].image}`;
}

/** The architecture of the Debian programs that run on this host. */
export function hostArch(): Arch {
  if (process.platform === 'linux' && process.arch === 'x64') return 'amd64';
  if (process.platform === 'linux' && process.arch === 'arm64') return 'arm64';
  throw new MissingToolError(
    `Debian's tools need an x86-64 or arm64 Linux host, and this is ${process.platform} on ${process.arch}.`,
  );
}
