/** The host's end of the link to the guest's init, guest-tests/linux/init/init.c. */
import type { Duplex } from 'node:stream';
import { messageOf } from '../../../devices/core/errors.js';
import { MAX_MESSAGE } from '../../../devices/endpoints/control/control.js';
import { LoadedModules } from '../symbols/loaded-modules.js';
import type { SideJobs } from './side-jobs.js';
import { KernelLog } from '../verdict/kernel-log.js';

const NOTHING = Buffer.alloc(0);
/** What fits in a terminal's input queue with room to spare. */
const INPUT_CHUNK = 256;

export interface Job {
  /** For the guest's `sh -c`. */
  readonly command: string;
  onOutput(bytes: Buffer, stream: 'stdout' | 'stderr'): void;
  /** Makes the job interactive. Returns what has been typed, up to some bytes. */
  takeInput?(limit: number): Buffer;
}

interface Running {
  readonly job: Job;
  readonly done: (status: number) => void;
  /** Orders that init has yet to fetch. */
  readonly orders: Buffer[];
}

function order(verb: string, payload: Buffer | string = ''): Buffer {
  return Buffer.concat([Buffer.from(`${verb}\0`), Buffer.from(payload)]);
}

export class Agent {
  readonly log = new KernelLog();
  readonly modules = new LoadedModules();
  /** How many messages init has sent. */
  messages = 0;
  private running: Running | undefined;

  /** @param lab Answers the words of a `lab` command, or throws to refuse. */
  constructor(
    private readonly lab: (words: string[]) => string,
    private readonly sideJobs: SideJobs,
  ) {}

  /** Runs a job once init is up, and gives its exit status. One runs at a time. */
  run(job: Job): Promise<number> {
    return new Promise((done) => {
      this.running = { job, done, orders: [order(job.takeInput ? 'interact' : 'run', job.command)] };
    });
  }

  killJob(): void {
    this.running?.orders.push(order('kill'));
  }

  /** Answers one message: a verb, a NUL and a payload. */
  exchange(message: Buffer): Buffer {
    const { running } = this;
    const end = message.indexOf(0);
    const verb = message.toString('latin1', 0, end);
    const payload = message.subarray(end + 1);
    this.messages++;
    if (verb === 'poll') return running?.orders.shift() ?? this.sideJob() ?? this.typedInput();
    if (verb === 'lab') return this.answer(payload.toString().split('\0').slice(0, -1));
    if (verb === 'kernel') this.log.add(payload.toString());
    if (verb === 'modules') this.modules.add(payload.toString());
    if (verb === 'module-list') this.modules.setList(payload.toString());
    if (verb === 'stdout' || verb === 'stderr') running?.job.onOutput(payload, verb);
    if (verb === 'side-job') this.sideJobs.addOutput(payload);
    if (verb === 'devices') this.sideJobs.changes.next();
    if (verb === 'exit') {
      this.running = undefined;
      running?.done(Number(payload.toString()));
    }
    return NOTHING;
  }

  /** Also takes messages from a serial port, where each follows its length as a 32-bit number. */
  listenOn(port: Duplex): void {
    let pending = NOTHING;
    port.on('data', (bytes: Buffer) => {
      pending = Buffer.concat([pending, bytes]);
      while (pending.length >= 4) {
        const end = 4 + pending.readUInt32LE();
        // Not init, but some other program that has opened the port.
        if (end > 4 + MAX_MESSAGE) pending = NOTHING;
        if (pending.length < end) return;
        const reply = this.exchange(pending.subarray(4, end));
        pending = pending.subarray(end);
        const length = Buffer.alloc(4);
        length.writeUInt32LE(reply.length);
        port.write(Buffer.concat([length, reply]));
      }
    });
  }

  private sideJob(): Buffer | undefined {
    const command = this.sideJobs.take();
    return command === undefined ? undefined : order('side-job', command);
  }

  private typedInput(): Buffer {
    const input = this.running?.job.takeInput?.(INPUT_CHUNK);
    return input?.length ? order('input', input) : NOTHING;
  }

  private answer(words: string[]): Buffer {
    try {
      const reply = Buffer.from(`+${this.lab(words)}`);
      return reply.length <= MAX_MESSAGE ? reply : Buffer.from('-the answer is too long');
    } catch (error) {
      return Buffer.from(`-${messageOf(error)}`).subarray(0, MAX_MESSAGE);
    }
  }
}
