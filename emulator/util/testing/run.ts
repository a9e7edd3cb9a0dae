/** For the project's own tests: runs `iommulab run` as a user would. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { killOnExit, temporaryFolder } from '../cleanup.js';
import { COMMAND } from './command.js';

export interface Run {
  readonly pid: number;
  /** Its working folder, where sockets with relative paths are. */
  path(name: string): string;
  stderr(): string;
  /** Resolves with the exit status. */
  readonly ended: Promise<number | null>;
  /** Asks it to end, and throws unless it does so with status 0 and has printed no message. */
  stop(): Promise<void>;
  /** Kills it, if it still runs, and removes the folder. */
  close(): void;
}

/** Resolves when the command has printed `ready`, or has ended. */
export async function startRun(...args: string[]): Promise<Run> {
  const folder = temporaryFolder();
  const child = spawn(process.execPath, [COMMAND, 'run', ...args], {
    cwd: folder.path,
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  const kill = killOnExit(child);
  let stderr = '';
  child.stderr.setEncoding('utf8').on('data', (text: string) => (stderr += text));
  const ended = once(child, 'close').then(() => child.exitCode);
  const ready = new Promise((done) =>
    child.stdout.on('data', (text: Buffer) => text.toString() === 'ready\n' && done(0)),
  );
  await Promise.race([ready, ended]);
  return {
    pid: child.pid ?? 0,
    path: (name) => join(folder.path, name),
    stderr: () => stderr,
    ended,
    async stop() {
      child.kill();
      if ((await ended) !== 0 || stderr) throw new Error(`run ended with status ${child.exitCode}: ${stderr}`);
    },
    close() {
      kill();
      folder.remove();
    },
  };
}

/** A process's resident size in bytes, now and at its peak. */
export function residentMemory(pid: number): { now: number; peak: number } {
  const status = readFileSync(`/proc/${pid}/status`, 'latin1');
  const field = (name: string): number => 1024 * Number(new RegExp(`^${name}:\\s*(\\d+)`, 'm').exec(status)?.[1]);
  return { now: field('VmRSS'), peak: field('VmHWM') };
}

/** The milliseconds for which a process's threads have run. */
export function processorTime(pid: number): number {
  const threads = readdirSync(`/proc/${pid}/task`);
  return (
    threads.reduce((sum, id) => sum + parseInt(readFileSync(`/proc/${pid}/task/${id}/schedstat`, 'latin1')), 0) / 1e6
  );
}
