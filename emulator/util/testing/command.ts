/** For the project's own tests: runs the command as a user would. */
import { spawnSync, type SpawnSyncReturns } from 'node:child_process';
import { packagePath } from '../paths.js';

export function iommulab(args: readonly string[], cwd?: string): SpawnSyncReturns<string> {
  return spawnSync(process.execPath, [packagePath('dist/iommulab.cjs'), ...args], { cwd, encoding: 'utf8' });
}
