/** `--shell`: the user's terminal on a shell in the guest. */
import { onExit } from '../../util/cleanup.js';
import type { Guest } from './guest.js';
import { quote } from './jobs.js';

/** Ctrl-], as in telnet: the way out when the guest does not answer. */
const ESCAPE = 0x1d;
const END_OF_FILE = Buffer.of(0x04);
/** After the input has ended, how often to say so: a shell misses it while it runs a command. */
const END_OF_FILE_MS = 300;
const MAX_TYPED_AHEAD = 1 << 20;

export async function interact(guest: Guest): Promise<void> {
  const { stdin, stdout } = process;
  let typed = Buffer.alloc(0);
  let nextEnd = Infinity;
  const onData = (bytes: Buffer): void => {
    if (stdin.isTTY && bytes.includes(ESCAPE)) process.kill(process.pid, 'SIGINT');
    typed = Buffer.concat([typed, bytes]);
    if (typed.length > MAX_TYPED_AHEAD) stdin.pause();
  };
  const takeInput = (limit: number): Buffer => {
    if (typed.length === 0 && performance.now() > nextEnd) {
      nextEnd = performance.now() + END_OF_FILE_MS;
      return END_OF_FILE;
    }
    const taken = typed.subarray(0, limit);
    typed = typed.subarray(limit);
    if (typed.length === 0) stdin.resume();
    return taken;
  };

  if (stdin.isTTY) {
    process.stderr.write('iommulab: leave the shell with exit, or with Ctrl-] if the guest hangs\n');
    stdin.setRawMode(true);
  }
  const restore = onExit(() => stdin.isTTY && stdin.setRawMode(false));
  stdin.on('data', onData).once('end', () => (nextEnd = 0));
  // For a program at the other end there is no echo, no prompt's query of the cursor, and no carriage return.
  const terminal = stdout.isTTY
    ? `stty rows ${stdout.rows} cols ${stdout.columns}; export TERM=${quote(process.env.TERM ?? 'vt100')}`
    : 'stty -onlcr -echo; export TERM=dumb';
  try {
    const command = `{ ${terminal}; } 2>/dev/null; exec sh -i`;
    await guest.run({ command, takeInput, onOutput: (bytes) => stdout.write(bytes) });
  } finally {
    restore();
    stdin.off('data', onData).destroy();
  }
}
