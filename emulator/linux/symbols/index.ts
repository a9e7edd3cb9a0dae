/** Names for a guest's code: functions, files and lines. */
export { kernelSymbols, type KernelSymbols } from './kernel-symbols.js';
export { LoadedModules } from './loaded-modules.js';
export { readableStack } from './readable-stack.js';
export { Symbolizer } from './symbolizer.js';
