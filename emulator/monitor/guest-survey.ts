/** Keeps up with a Linux guest's IOMMU groups and drivers, which `topologyOf` then gives. */
import { Subject } from 'rxjs';
import type { Guest } from '../linux/guest/guest.js';
import type { Machine } from '../machine/machine.js';
import { reportSoftware, type Software } from '../machine/topology.js';
import { parseSurvey, SURVEY } from './guest-sysfs.js';
import type { Device } from './protocol.js';

/** Surveys that nobody waits for leave the guest alone for a second, and for nine tenths of the time. */
const REST = { milliseconds: 1000, ratio: 9 };

const TRIES = 2;

const NOTES = {
  booting: 'Linux has not come far enough to name its groups.',
  stale: 'The groups and drivers may be out of date: the guest has yet to report its latest change.',
  ungrouped:
    'Linux has put some devices in no group. With a device tree, older kernels do that only as a driver binds.',
};

export class GuestSurvey {
  readonly changes = new Subject<void>();
  /** Init has answered. */
  hasBooted = false;
  private output: string | undefined;
  private stale = true;
  private closed = false;
  private running: Promise<void> | undefined;
  private timer: NodeJS.Timeout | undefined;
  private restMs = REST.milliseconds;

  constructor(
    private readonly machine: Machine,
    private readonly guest: Guest,
  ) {
    reportSoftware(machine, (devices) => this.software(devices));
    guest.sideJobs.changes.subscribe(() => {
      this.hasBooted = true;
      this.invalidate();
    });
    // It waits for init, which reports changes from then on.
    void this.refresh();
  }

  invalidate(): void {
    this.stale = true;
    if (this.closed) return;
    this.timer ??= setTimeout(() => {
      this.timer = undefined;
      void this.refresh();
    }, this.restMs);
  }

  /** A survey that is under way may have missed the latest change, and the end of a job kills one. */
  async refresh(): Promise<void> {
    await this.running;
    for (let tries = 0; tries < TRIES && this.stale && !this.closed; tries++) {
      await (this.running ??= this.run().finally(() => (this.running = undefined)));
    }
    await this.running;
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.timer);
  }

  private software(devices: readonly Device[]): Software {
    if (this.output === undefined) return { groups: [], drivers: new Map(), note: NOTES.booting };
    const software = parseSurvey(this.output, this.machine, devices);
    if (this.stale || this.running) return { ...software, note: NOTES.stale };
    const grouped = new Set(software.groups.flatMap((group) => group.devices));
    const isLeftOut = ({ id, iommu, bridge }: Device): boolean => iommu !== undefined && !bridge && !grouped.has(id);
    return devices.some(isLeftOut) ? { ...software, note: NOTES.ungrouped } : software;
  }

  private async run(): Promise<void> {
    const { stopwatch, sideJobs } = this.guest;
    const start = stopwatch.now;
    this.stale = false;
    const { status, output } = await sideJobs.run(SURVEY);
    if (status !== 0) return this.invalidate();
    if (this.output !== undefined) this.restMs = Math.max(REST.milliseconds, REST.ratio * (stopwatch.now - start));
    this.hasBooted = true;
    if (output === this.output) return;
    this.output = output;
    this.changes.next();
  }
}
