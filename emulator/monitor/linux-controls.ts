/** The monitor's hands on a machine that Linux runs: QEMU's CPUs, and the guest's sysfs. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Observable } from 'rxjs';
import { MILLISECOND } from '../../devices/core/clock.js';
import { InputError } from '../../devices/core/errors.js';
import type { Guest } from '../linux/guest/guest.js';
import { SIDE_JOB_S } from '../linux/guest/side-jobs.js';
import type { GuestMonitor } from '../linux/run.js';
import type { Machine } from '../machine/machine.js';
import { topologyOf } from '../machine/topology.js';
import { Controls, type Steps } from './controls.js';
import { GuestSurvey } from './guest-survey.js';
import { COMMANDS, GUEST_MODULES } from './guest-sysfs.js';
import type { Device, Topology } from './protocol.js';
import type { Monitor } from './server.js';

/** How long `topology` waits for the guest before it gives what it knew. */
const SURVEY_WAIT_MS = 5000;

class LinuxControls extends Controls {
  override readonly driver = 'linux';
  override readonly refused = {
    assign: "the machine's devices belong to the Linux guest; detach gives one to the guest's own VFIO",
    snapshot: "a snapshot cannot hold Linux's CPUs, which are QEMU's",
  };
  private readonly survey: GuestSurvey;

  constructor(
    machine: Machine,
    private readonly guest: Guest,
  ) {
    super(machine);
    this.survey = new GuestSurvey(machine, guest);
  }

  override changes(): Observable<unknown> {
    return this.survey.changes;
  }

  override async topology(): Promise<Topology> {
    if (this.survey.hasBooted && !this.isPaused) {
      await Promise.race([this.survey.refresh(), sleep(SURVEY_WAIT_MS, undefined, { ref: false })]);
    }
    return topologyOf(this.machine);
  }

  override setPaused(paused: boolean): Promise<void> {
    return this.guest.setPaused(paused);
  }

  /** QEMU's CPUs cannot be stopped at an access of ours, so a step is a short run. */
  override async step({ count = 1, nanoseconds = count * MILLISECOND }: Steps): Promise<void> {
    await this.setPaused(false);
    await sleep(nanoseconds / MILLISECOND, undefined, { ref: false });
    if (!this.closed) await this.setPaused(true);
  }

  override setVfs(device: Device, count: number): Promise<void> {
    return this.change(device, COMMANDS.vfs(this.machine, device, count));
  }

  override detach(device: Device): Promise<void> {
    return this.change(device, COMMANDS.detach(this.machine, device));
  }

  override reattach(device: Device): Promise<void> {
    return this.change(device, COMMANDS.reattach(this.machine, device));
  }

  override reset(device: Device): Promise<void> {
    return this.change(device, COMMANDS.reset(this.machine, device));
  }

  override catchUp(): void {
    this.guest.catchUp();
  }

  override close(): void {
    super.close();
    this.survey.close();
  }

  private get isPaused(): boolean {
    return this.guest.stopwatch.stopped;
  }

  private async change({ id }: Device, command: string): Promise<void> {
    if (this.isPaused) throw new InputError('the guest has to do that, and it is paused');
    if (!this.survey.hasBooted) throw new InputError('the guest has to do that, and it is still booting');
    const { status, output } = await this.guest.sideJobs.run(command);
    this.survey.invalidate();
    if (status === 0) return;
    if (status !== undefined) throw new InputError(`${id}: ${output.slice(-500)}`);
    throw new Error(`the guest did not finish: a test ended meanwhile, or ${SIDE_JOB_S} s passed`);
  }
}

/** Without a monitor, it only keeps `topologyOf` up with the guest. */
export function guestMonitor(monitor: Monitor | undefined, id: string, paused?: boolean): GuestMonitor {
  return {
    modules: monitor ? GUEST_MODULES : [],
    watch(machine, guest) {
      const controls = new LinuxControls(machine, guest);
      return monitor?.watch(id, controls, paused) ?? (() => controls.close());
    },
  };
}
