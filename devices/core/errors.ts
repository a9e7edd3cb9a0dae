/** A wrong call, option or input file. The command line prints the message and exits with status 2. */
export class InputError extends Error {
  override readonly name: string = 'InputError';
}

/** Something that the run needs is missing on the host. The message says what to install; the exit status is 3. */
export class MissingToolError extends Error {
  override readonly name: string = 'MissingToolError';
}

/** The message of whatever was thrown. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
