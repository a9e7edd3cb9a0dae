/** Everything that gets or builds an outside tool. See docs/downloads.md. */
export type { Arch } from './arch.js';
export { debianKernel, type Kernel } from './debian-kernel.js';
export { busybox, debianFiles, debianTool } from './debian.js';
export { buildGuestModule } from './guest-module.js';
export { compileGuestProgram, type ProgramOptions } from './guest-program.js';
export { findQemu } from './qemu.js';
export type { Tool } from './run.js';
export { changedTestKernel, TEST_KERNELS, testKernel, type TestKernel, type TestKernelName } from './test-kernel.js';
