import { spawn, type StdioOptions } from 'node:child_process';
import { accessSync, constants, statSync, writeFileSync } from 'node:fs';
import { getPriority } from 'node:os';
import { basename, delimiter, resolve } from 'node:path';
import type { Readable } from 'node:stream';
import { onExit } from '../../util/cleanup.js';

/** How to start a program: `spawn(command, [...args, ...yours], { env: { ...process.env, ...env } })`. */
export interface Tool {
  command: string;
  args: string[];
  env: Record<string, string>;
}

interface RunOptions {
  cwd?: string;
  /** Laid over our own environment; `undefined` takes a variable out. */
  env?: NodeJS.ProcessEnv;
  /** An open file that the program gets as descriptor 4. */
  descriptor?: number;
  onOutput?: (text: string) => void;
  onErrorOutput?: (text: string) => void;
}

/** Descriptor 3 closes when we end, even by SIGKILL. The watcher then ends the program and all that it started. */
const WATCHED = '(read _ <&3; kill 0) >/dev/null 2>&1 4>&- & exec "$@" 3<&-';
const ERROR_LINES = 40;

/** Linux shares the CPU between sessions first, so `nice` would be lost on a child that has a session of its own. */
function keepNiceness(pid: number | undefined): void {
  try {
    if (getPriority() > 0) writeFileSync(`/proc/${pid}/autogroup`, String(getPriority()));
  } catch {
    // This kernel does not group by session.
  }
}

/** Runs a program to its end and returns its output. A failure throws, with the end of its error output. */
export function run(command: string, args: string[], options: RunOptions = {}): Promise<string> {
  const stdio: StdioOptions = ['ignore', 'pipe', 'pipe', 'pipe', options.descriptor ?? 'ignore'];
  const env = { ...process.env, LC_ALL: 'C', ...options.env };
  const child = spawn('/bin/sh', ['-c', WATCHED, 'sh', command, ...args], {
    cwd: options.cwd,
    env,
    stdio,
    detached: true,
  });
  keepNiceness(child.pid);
  const forget = onExit(() => {
    if (child.pid !== undefined && child.exitCode === null && child.signalCode === null) process.kill(-child.pid);
  });
  let output = '';
  let errors = '';
  (child.stdout as Readable).setEncoding('utf8').on('data', (text: string) => {
    output += text;
    options.onOutput?.(text);
  });
  (child.stderr as Readable).setEncoding('utf8').on('data', (text: string) => {
    errors += text;
    options.onErrorOutput?.(text);
  });
  child.on('exit', () => child.stdio[3]?.destroy());
  return new Promise<string>((done, fail) => {
    child.on('error', fail);
    child.on('close', (status, signal) => {
      if (status === 0) return done(output);
      const end = (errors || output).trimEnd().split('\n').slice(-ERROR_LINES).join('\n');
      fail(new Error(`${basename(command)} failed (${signal ?? `status ${status}`}):\n${end}`));
    });
  }).finally(forget);
}

export function isProgram(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return statSync(path).isFile();
  } catch {
    return false;
  }
}

/** The program of this name on PATH. */
export function which(name: string): string | undefined {
  const folders = (process.env.PATH ?? '').split(delimiter).filter(Boolean);
  return folders.map((folder) => resolve(folder, name)).find(isProgram);
}

/** A value for PATH that tries these folders first. */
export function pathWith(...folders: string[]): string {
  return [...folders, process.env.PATH ?? '/usr/bin:/bin'].join(delimiter);
}

/** Tells the user about slow set-up work. Standard output is for results. */
export function progress(message: string): void {
  process.stderr.write(`iommulab: ${message}\n`);
}
