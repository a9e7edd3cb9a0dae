import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { expect, test, vi } from 'vitest';

/** Starts a process that owns a folder, an oddly named file and a child, and then does `rest`. */
async function owner(rest: string) {
  const program = `
    import { spawn } from 'node:child_process';
    import { writeFileSync } from 'node:fs';
    import * as cleanup from ${JSON.stringify(new URL('cleanup.ts', import.meta.url).href)};
    const folder = cleanup.temporaryFolder().path;
    const file = folder + " it's $HOME\\n*";
    writeFileSync(file, '');
    cleanup.removeOnExit(file);
    const child = spawn('sleep', ['600'], { stdio: 'ignore' });
    cleanup.killOnExit(child);
    ${rest};
    console.log(JSON.stringify({ folder, file, pid: child.pid }));`;
  const child = spawn(process.execPath, ['--import=tsx', '--input-type=module', '-e', program]);
  const exit = once(child, 'exit');
  const [line] = await once(createInterface(child.stdout), 'line');
  const { folder, file, pid } = JSON.parse(line);
  const running = () => existsSync(`/proc/${pid}`) && !readFileSync(`/proc/${pid}/stat`, 'utf8').includes(') Z');
  const nothingLeft = () =>
    vi.waitFor(() => expect([existsSync(folder), existsSync(file), running()]).toEqual([false, false, false]), 20_000);
  return { child, exit, nothingLeft };
}

test.each(['SIGINT', 'SIGKILL'] as const)('%s leaves nothing behind', async (signal) => {
  const { child, exit, nothingLeft } = await owner('');
  child.kill(signal);
  expect(await exit).toEqual([null, signal]);
  await nothingLeft();
});

test('an uncaught error leaves nothing behind', async () => {
  const { exit, nothingLeft } = await owner('setImmediate(() => { throw new Error(); })');
  expect(await exit).toEqual([1, null]);
  await nothingLeft();
});

test('a command may take a signal as its normal end', async () => {
  const { child, exit, nothingLeft } = await owner('cleanup.untilSignal().then(() => child.kill())');
  child.kill('SIGTERM');
  expect(await exit).toEqual([0, null]);
  await nothingLeft();
});
