/**
 * Leaves no process, socket or temporary file behind, however this process ends. Clean-ups are kept on a stack, which
 * runs at exit and on a signal. For the ends that run no handler, each file and child also has a shell command, which a
 * watchdog process runs when its pipe from us closes.
 */
import { type ChildProcess, spawn } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import type { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/** A Unix socket's path has at most 107 bytes. This leaves 40 for a name within a temporary folder. */
const MAX_TEMPORARY_ROOT = 50;

/**
 * No handler runs after SIGKILL or a native crash, but the kernel closes our end of a pipe. This script collects lines
 * of `ID COMMAND` from that pipe, and runs the last command given for each ID, newest first, once the pipe closes.
 */
const WATCHDOG = `
nl='
'
last=0
while read -r id job; do
  eval "job$id=\\$job"
  [ "$id" -gt "$last" ] && last=$id
done
while [ "$last" -gt 0 ]; do
  eval "eval \\"\\$job$last\\""
  last=$((last - 1))
done`;

type Cleanup = (signal?: NodeJS.Signals) => void;

const cleanups: Cleanup[] = [];
let listening = false;
let stopRequested: (() => void) | undefined;
let watchdog: Socket | undefined;
let lastJob = 0;

function runCleanups(signal?: NodeJS.Signals): void {
  for (const cleanup of cleanups.splice(0).reverse()) {
    try {
      cleanup(signal);
    } catch {
      // The others must still run, and the watchdog tries again.
    }
  }
}

function handleSignal(signal: NodeJS.Signals): void {
  if (stopRequested) {
    stopRequested();
    stopRequested = undefined;
    return;
  }
  runCleanups(signal);
  // Dying of the signal itself tells a calling shell to stop its loop too.
  process.off(signal, handleSignal);
  process.kill(process.pid, signal);
}

function listen(): void {
  if (listening) return;
  listening = true;
  process.on('exit', () => runCleanups());
  for (const signal of SIGNALS) process.on(signal, handleSignal);
}

/**
 * Runs a synchronous `cleanup` when the process ends normally, by an uncaught error, or by SIGINT, SIGTERM or SIGHUP.
 * The newest runs first, and is told the signal if there was one.
 * @returns A function that runs the clean-up now instead. It runs once at most.
 */
export function onExit(cleanup: Cleanup): () => void {
  listen();
  const once: Cleanup = (signal) => cleanup(signal);
  cleanups.push(once);
  return () => {
    const index = cleanups.indexOf(once);
    if (index < 0) return;
    cleanups.splice(index, 1);
    cleanup();
  };
}

/** Makes the next SIGINT, SIGTERM or SIGHUP resolve this promise and not end the process. A second one does end it. */
export function untilSignal(): Promise<void> {
  listen();
  return new Promise((done) => (stopRequested = done));
}

function startWatchdog(): Socket {
  const child = spawn('/bin/sh', ['-c', WATCHDOG], { cwd: '/', detached: true, stdio: ['pipe', 'ignore', 'ignore'] });
  const pipe = child.stdin as Socket;
  // Without the watchdog, everything but SIGKILL is still covered.
  child.on('error', () => undefined).unref();
  return pipe.on('error', () => undefined).unref();
}

/** As `onExit`, with a shell command that does the same job if this process is killed. */
function onAnyExit(cleanup: () => void, command: string): () => void {
  const pipe = (watchdog ??= startWatchdog());
  const id = ++lastJob;
  pipe.write(`${id} ${command}\n`);
  return onExit(() => {
    cleanup();
    pipe.write(`${id} :\n`);
  });
}

/**
 * Removes a file, socket or folder when the process ends, even by SIGKILL.
 * @returns A function that removes it now.
 */
export function removeOnExit(path: string): () => void {
  const absolute = resolve(path);
  const quoted = absolute.replaceAll("'", `'\\''`).replaceAll('\n', `'"$nl"'`);
  return onAnyExit(() => rmSync(absolute, { recursive: true, force: true }), `rm -rf '${quoted}'`);
}

/**
 * Kills a child when this process ends, even by SIGKILL.
 * @returns A function that kills it now.
 */
export function killOnExit(child: ChildProcess): () => void {
  if (child.pid === undefined) return () => undefined;
  const kill = onAnyExit(() => child.kill('SIGKILL'), `kill -9 ${child.pid}`);
  // Once the child is gone, its process ID may come to mean another process.
  child.once('exit', kill);
  return kill;
}

export interface TemporaryFolder {
  readonly path: string;
  /** Removes the folder now, and not at exit. */
  remove(): void;
}

/** A private folder that goes when the process ends. Its path is short enough to hold sockets. */
export function temporaryFolder(): TemporaryFolder {
  const root = Buffer.byteLength(tmpdir()) <= MAX_TEMPORARY_ROOT ? tmpdir() : '/tmp';
  const path = mkdtempSync(join(root, 'iommulab-'));
  return { path, remove: removeOnExit(path) };
}
