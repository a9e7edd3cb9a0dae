/** Every platform that a machine file can choose. A new one is a file in this folder and a line here. */
import { InputError } from '../../../devices/core/errors.js';
import { armVirt } from './arm-virt.js';
import type { Cpu, Platform } from './platform.js';
import { x86Pc } from './x86-pc.js';

/** The first one for a CPU is its default. */
const PLATFORMS: readonly Platform[] = [armVirt('arm64'), armVirt('armhf'), x86Pc];

export const PLATFORM_TYPES = [...new Set(PLATFORMS.map(({ type }) => type))];

export function platformFor(cpu: Cpu, type?: string): Platform {
  const fitting = PLATFORMS.filter((each) => each.cpu === cpu);
  const platform = fitting.find((each) => each.type === (type ?? each.type));
  if (platform) return platform;
  throw new InputError(`${type} does not take an ${cpu} CPU; use ${fitting.map((each) => each.type).join(' or ')}`);
}
