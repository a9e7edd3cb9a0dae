/** For the project's own tests: runs the command as a user would. */
import { spawnSync, type SpawnSyncReturns } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { packagePath } from '../paths.js';

/** The built command, as package.json names it. */
export const COMMAND = packagePath(JSON.parse(readFileSync(packagePath('package.json'), 'utf8')).bin.iommulab);

export function iommulab(args: readonly string[], cwd?: string): SpawnSyncReturns<string> {
  return spawnSync(process.execPath, [COMMAND, ...args], { cwd, encoding: 'utf8' });
}
