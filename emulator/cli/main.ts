/** The `iommulab` command. */
import { CommanderError } from 'commander';
import { InputError, MissingToolError } from '../../devices/core/errors.js';
import { causeOf } from '../util/files.js';
import { cachePath } from '../util/paths.js';
import { EXIT, printMessage } from './output.js';
import { createProgram } from './program.js';

const EXHAUSTED = ['ENOSPC', 'EDQUOT', 'ENOMEM', 'EMFILE', 'ENFILE'];

export async function main(): Promise<void> {
  // A reader that has had enough, as `head` has, is no error.
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') throw error;
  });

  process.on('beforeExit', abandon);
  try {
    await createProgram().parseAsync();
  } catch (error) {
    if (error instanceof CommanderError) {
      process.exitCode = error.exitCode === 0 ? EXIT.ok : EXIT.badInput;
      return;
    }
    const refusal = asRefusal(error);
    if (!refusal) throw error;
    printMessage(refusal.message);
    process.exit(refusal instanceof InputError ? EXIT.badInput : EXIT.missingTool);
  } finally {
    process.off('beforeExit', abandon);
  }
}

/** Node would end in silence, and with a status that says that all is well. */
function abandon(): void {
  printMessage('a scenario or a module waits for a promise that nothing is left to settle');
  process.exit(EXIT.failed);
}

/** Any file can turn out to be unreadable, and any disk to be full. Neither is a failed test, or a bug of ours. */
export function asRefusal(error: unknown): InputError | MissingToolError | undefined {
  if (error instanceof InputError || error instanceof MissingToolError) return error;
  if (!(error instanceof Error && 'syscall' in error)) return undefined;
  const { syscall, path, code = '' } = error as NodeJS.ErrnoException;
  const message = `${path ?? syscall}: ${causeOf(error)}`;
  if (syscall === 'mkdtemp') return new MissingToolError(`${message}; TMPDIR names another folder`);
  if (path?.startsWith(cachePath())) return new MissingToolError(`${message}; IOMMULAB_CACHE names another folder`);
  if (EXHAUSTED.includes(code)) return new MissingToolError(message);
  return path === undefined ? undefined : new InputError(message);
}
