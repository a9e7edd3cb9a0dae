/** For the project's own tests: clients of a monitor in another process. */
import { execFile } from 'node:child_process';
import { on, once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { WebSocket } from 'ws';
import { decodeMessagePack } from '../util/msgpack.js';
import { COMMAND } from '../util/testing/command.js';
import { type Run, startRun } from '../util/testing/run.js';
import { MonitorClient } from './client.js';
import type { MachineEvent, Notice, Reply } from './protocol.js';

export function addressIn(stderr: string): string | undefined {
  return /^iommulab: monitor at (\S+)\n/m.exec(stderr)?.[1];
}

export interface Listener {
  readonly client: MonitorClient;
  readonly events: MachineEvent[];
  /** The `what` of each notice of change. */
  readonly changes: string[];
  lost(): number;
}

export async function listenTo(address: string): Promise<Listener> {
  const client = await MonitorClient.connect(address);
  const [events, changes]: [MachineEvent[], string[]] = [[], []];
  let lost = 0;
  client.notices.subscribe((notice) => {
    if (notice.notice === 'changed') changes.push(notice.what);
    if (notice.notice !== 'events') return;
    events.push(...notice.events);
    lost += notice.lost;
  });
  return { client, events, changes, lost: () => lost };
}

/** Starts `iommulab run ARGS --monitor 0`, and connects to it. */
export async function startMonitored(...args: string[]): Promise<Run & Listener & { readonly address: string }> {
  const run = await startRun(...args, '--monitor', '0');
  let ended = false;
  void run.ended.then(() => (ended = true));
  // Standard error is written first, but may be read second.
  while (!ended && addressIn(run.stderr()) === undefined) await sleep(5);
  const address = addressIn(run.stderr());
  if (ended || address === undefined) throw new Error(`run has ended: ${run.stderr()}`);
  return { ...run, ...(await listenTo(address)), address };
}

export interface RawSocket {
  readonly ws: WebSocket;
  next(): Promise<{ binary: boolean; message: Reply | Notice }>;
  /** Sends a frame, and gives the next reply. */
  exchange(frame: string | Uint8Array): Promise<Reply & { binary: boolean }>;
}

/** A client that sends whatever it is told to. */
export async function rawSocket(address: string, options: WebSocket.ClientOptions = {}): Promise<RawSocket> {
  const ws = new WebSocket(address, options);
  const frames = on(ws, 'message', { close: ['close'] });
  await once(ws, 'open');
  const next: RawSocket['next'] = async () => {
    const frame = await frames.next();
    if (frame.done) throw new Error('the monitor closed the connection');
    const [bytes, binary] = frame.value as [Buffer, boolean];
    return { binary, message: (binary ? decodeMessagePack(bytes) : JSON.parse(bytes.toString())) as Reply | Notice };
  };
  return {
    ws,
    next,
    async exchange(frame) {
      ws.send(frame);
      for (;;) {
        const { binary, message } = await next();
        if (!('notice' in message)) return { ...message, binary };
      }
    },
  };
}

/** Runs `iommulab monitor ARGS`. */
export function monitorCommand(
  args: readonly string[],
  options: { cwd?: string; env?: NodeJS.ProcessEnv } = {},
): Promise<{ status: number | null; stdout: string; stderr: string }> {
  return new Promise((done) => {
    const command = [COMMAND, 'monitor', ...args];
    const child = execFile(process.execPath, command, options, (_, stdout, stderr) =>
      done({ status: child.exitCode, stdout, stderr }),
    );
  });
}
