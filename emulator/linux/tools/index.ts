/** Everything that gets or builds an outside tool. See docs/downloads.md. */
export { imageInTree, type Arch } from './arch.js';
export { busybox, debianFiles, debianTool } from './debian.js';
export { compileGuestProgram } from './guest-program.js';
export { findQemu } from './qemu.js';
export type { Tool } from './run.js';
