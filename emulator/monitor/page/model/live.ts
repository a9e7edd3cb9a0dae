/** Follows a running machine. It asks and waits, so neither the page nor the machine can be flooded. */
import { messageOf } from '../../../../devices/core/errors.js';
import { allDomains } from '../../domains.js';
import type { ArgumentsOf, Domain, Notice, RequestName, ResultOf, Status } from '../../protocol.js';
import { Activity } from './activity.js';
import { Connection } from './connection.js';
import { IncidentLog, type Entry } from './incidents.js';
import { poll, type Poller } from './poll.js';
import { Session } from './session.js';

const VERSION = 1;
const GUEST_REQUESTS: RequestName[] = ['topology', 'vfs', 'detach', 'reattach', 'reset', 'plug', 'unplug'];
const INCIDENTS_A_REQUEST = 500;
/** Walks are fetched before anyone asks for them, so that they can still be read when the machine has gone. */
const WALKS_A_POLL = 20;

/** Keeps the old object where nothing differs, so that the views need not work again. */
export function unlessSame<Value>(old: Value | undefined, fresh: Value): Value {
  return old !== undefined && JSON.stringify(old) === JSON.stringify(fresh) ? old : fresh;
}

export class Live extends Session {
  machines: Status[] = [];
  /** Of the machine that is shown. */
  status?: Status;
  domains?: Domain[];
  private readonly connection = new Connection(
    (notice) => this.receive(notice),
    () => void this.end(),
  );
  /** A connection's requests are served in turn, and those that wait for a guest must not hold up a pause. */
  private readonly guestConnection = new Connection(
    () => undefined,
    () => undefined,
  );
  private pollers = new Map<string, Poller>();
  private readonly fetched = new WeakSet<Entry>();
  private firstWall?: number;

  /** Whether the machine that is shown is there to be asked. */
  get reachable(): boolean {
    return this.connection.open && this.machines.some(({ machine }) => machine === this.status?.machine);
  }

  /** Why a request cannot be made now, if so. */
  refusal(request: RequestName): string | undefined {
    return this.reachable ? this.status?.refused[request] : 'The page is not connected to a machine.';
  }

  /** An answer that comes when another machine is shown is an error. */
  async ask<Name extends RequestName>(request: Name, details: ArgumentsOf<Name> & object): Promise<ResultOf<Name>> {
    const machine = this.status?.machine;
    const result = await (GUEST_REQUESTS.includes(request) ? this.guestConnection : this.connection).ask(request, {
      ...details,
      machine,
    });
    if (machine !== this.status?.machine) throw new Error('The page has moved on to another machine.');
    return result;
  }

  /** A request that changes the machine. */
  async act<Name extends RequestName>(request: Name, details: ArgumentsOf<Name> & object): Promise<ResultOf<Name>> {
    const result = await this.ask(request, details);
    for (const poller of this.pollers.values()) poller.hurry();
    return result;
  }

  async fetchWalk(entry: Entry): Promise<void> {
    entry.walk ??= (await this.ask('incident', { number: entry.number })).walk;
    this.changed();
  }

  show(status: Status): void {
    this.stopPolling();
    this.status = status;
    this.time = status.time;
    this.topology = this.domains = this.notice = this.firstWall = undefined;
    this.activity = new Activity();
    this.incidents = new IncidentLog();
    this.startPolling('status', 500, () => this.readCounters());
    this.startPolling('history', 500, () => this.readHistory());
    // Over qtest, software renumbers buses and enables VFs with no notice.
    this.startPolling('topology', status.driver === 'linux' ? 60_000 : 3000, () => this.readTopology());
    this.startPolling('list of domains', 2000, () => this.readDomains());
    this.changed();
  }

  private startPolling(name: string, interval: number, read: () => Promise<void>): void {
    let failure: Session['notice'];
    const poller = poll(interval, async () => {
      try {
        await read();
        if (this.notice === failure) this.notice = undefined;
      } catch (error) {
        if (this.reachable && this.pollers.get(name) === poller)
          this.notice = failure = { level: 'warning', text: `The ${name} is out of date. ${messageOf(error)}` };
      }
      this.changed();
    });
    this.pollers.set(name, poller);
  }

  private stopPolling(): void {
    for (const poller of this.pollers.values()) poller.stop();
    this.pollers = new Map();
  }

  private receive(notice: Notice): void {
    if (notice.notice === 'hello') {
      if (notice.version === VERSION) return this.setMachines(notice.machines);
      this.notice = { level: 'error', text: 'The monitor is of another release than this page. Reload the page.' };
      this.changed();
    } else if (notice.notice === 'changed' && notice.what === 'machines') {
      this.connection.ask('machines', {}).then(
        ({ machines }) => this.setMachines(machines),
        () => undefined,
      );
    } else if (notice.notice === 'changed' && notice.machine === this.status?.machine) {
      this.pollers.get(notice.what)?.hurry();
    }
  }

  private setMachines(machines: Status[]): void {
    this.machines = machines;
    this.changed();
    if (this.reachable) return;
    if (machines.length > 0) return this.show(machines[0]);
    this.stopPolling();
    const text = this.status ? 'The machine has ended. This is its last state.' : 'Waiting for a machine to start.';
    this.notice = { level: 'info', text };
  }

  private async end(): Promise<void> {
    this.stopPolling();
    // A WebSocket does not say why it failed, but a plain request does.
    const answer = await fetch(location.href, { method: 'HEAD' }).catch(() => undefined);
    const cause = !answer
      ? 'The run has ended, or cannot be reached.'
      : answer.status === 401
        ? 'The token is wrong: each run has a new one, so open the address that iommulab printed.'
        : 'Reload the page to connect again.';
    const shown = this.topology ? ' This is the last that the page saw.' : '';
    this.notice = { level: 'error', text: `The connection is lost. ${cause}${shown}` };
    this.changed();
  }

  private async readCounters(): Promise<void> {
    const [status, earlier, now] = await Promise.all([
      this.ask('status', {}),
      this.firstWall === undefined ? this.ask('activity', {}) : undefined,
      this.ask('counters', {}),
    ]);
    this.status = status;
    this.time = now.time;
    // Without a CPU of its own, a machine works while its clock stands still.
    const virtual = status.driver === 'linux' || status.driver === 'host';
    this.activity.clock = virtual ? 'virtual time' : 'wall time';
    for (const { time, wall, dma, counters } of [...(earlier?.samples ?? []), now]) {
      this.firstWall ??= wall;
      this.activity.add({ at: virtual ? time / 1e9 : (wall - this.firstWall) / 1e3, ...dma, counters });
    }
  }

  private async readTopology(): Promise<void> {
    this.topology = unlessSame(this.topology, await this.ask('topology', {}));
  }

  private async readDomains(): Promise<void> {
    if (document.hidden) return;
    const domains = await allDomains((from) => this.ask('domains', { from }));
    this.domains = unlessSame(this.domains, domains);
  }

  private async readHistory(): Promise<void> {
    const log = this.incidents;
    // What comes meanwhile is for the next time, or a storm would keep us here.
    let goal: number | undefined;
    do {
      const { incidents, total } = await this.ask('history', { after: log.total, limit: INCIDENTS_A_REQUEST });
      for (const { number, event } of incidents) log.add(number, event);
      goal = incidents.length > 0 ? (goal ?? total) : 0;
    } while (log.total < goal);

    const waiting = log.entries().filter((entry) => !this.fetched.has(entry));
    const next = [...waiting.filter(({ kind }) => kind === 'finding'), ...waiting.reverse()].slice(0, WALKS_A_POLL);
    for (const entry of next) this.fetched.add(entry);
    await Promise.allSettled([...new Set(next)].map((entry) => this.fetchWalk(entry)));
  }
}
