/** Builds the plugin, and finds out whether a QEMU can load it. */
import { InputError, messageOf } from '../../../devices/core/errors.js';
import { buildLibrary } from '../../native/build.js';
import type { Tool } from '../tools/index.js';
import { run } from '../tools/run.js';

const LOST = "checks of single stores, cache cleans and barriers are off, and so are findings' stacks and coverage";

/** For each QEMU: why it cannot load the plugin, if so. */
const objections = new Map<string, Promise<string | undefined>>();

export function buildPlugin(): string {
  return buildLibrary({ folder: 'emulator/linux/cpu/plugin', suffix: '.so', purpose: 'Running Linux needs a plugin' });
}

/** The value of QEMU's `-plugin`, in which a comma is doubled. */
export function pluginOption(path: string, options: readonly string[]): string {
  return [`file=${path.replaceAll(',', ',,')}`, ...options].join();
}

async function objectionOf({ command, args, env }: Tool, path: string): Promise<string | undefined> {
  const option = pluginOption(path, ['probe=on']);
  try {
    await run(command, [...args, '-machine', 'none', '-display', 'none', '-plugin', option], { env });
    return undefined;
  } catch (error) {
    return messageOf(error).split('\n').at(-1)?.split(`${path}: `).at(-1);
  }
}

/** The path of the plugin, unless it is switched off or this QEMU cannot load it. `warn` hears once of the latter. */
export async function findPlugin(qemu: Tool, warn: (text: string) => void): Promise<string | undefined> {
  const setting = process.env.IOMMULAB_PLUGIN;
  if (setting === 'off') return undefined;
  if (setting && setting !== 'on')
    throw new InputError(`IOMMULAB_PLUGIN is on or off, not ${JSON.stringify(setting)}.`);
  const path = buildPlugin();
  const known = objections.get(qemu.command);
  const asked = known ?? objectionOf(qemu, path);
  objections.set(qemu.command, asked);
  const objection = await asked;
  if (objection === undefined) return path;
  if (!known) warn(`${qemu.command} cannot load our plugin, which is for QEMU 11.1 (${objection}), so ${LOST}.`);
  return undefined;
}
