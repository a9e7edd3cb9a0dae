/** The page request interface (§10.4, §10.5.2): credits and outstanding groups, shared by a PF and its VFs. */
import type { PageRequest, PageResponse } from '../../core/ats.js';
import type { Timer } from '../../core/clock.js';
import { NO_PASID } from '../../core/dma.js';
import type { RegisterFile } from '../../core/register-file.js';
import type { EndpointFunction } from '../endpoint-function.js';
import { EXTENDED_ID, PRI } from '../registers/index.js';

interface Group {
  readonly sender: EndpointFunction;
  readonly pasid: number;
  readonly index: number;
  credits: number;
}

function keyOf(sender: EndpointFunction, index: number): number {
  return sender.devfn * 512 + index;
}

export class PageRequests {
  private readonly file: RegisterFile;
  private readonly groups = new Map<number, Group>();
  private creditsUsed = 0;
  private responses: { receiver: EndpointFunction; response: PageResponse }[] = [];
  private readonly timer: Timer;

  constructor(owner: EndpointFunction, capacity: number, hasPasid: boolean) {
    const file = (this.file = owner.config.addExtended(EXTENDED_ID.pri, PRI));
    this.timer = owner.clock.timer(`${owner.id}.page-responses`, () => this.deliver());
    file.preset(PRI.Capacity.Value, capacity);
    file.preset(PRI.Status.ResponsePasidRequired, hasPasid);
    file.onRead(PRI.Status, () =>
      file.set(PRI.Status.Stopped, !file.isSet(PRI.Control.Enable) && this.groups.size === 0),
    );
    file.onWrite(PRI.Control, (write) => {
      const enabled = file.isSet(PRI.Control.Enable);
      if (enabled && !write.before(PRI.Control.Enable)) {
        file.set(PRI.Status.ResponseFailure, false);
        file.set(PRI.Status.UnexpectedGroupIndex, false);
      }
      if (!enabled && write.written(PRI.Control.Reset)) this.failAll();
    });
  }

  get enabled(): boolean {
    return this.file.isSet(PRI.Control.Enable) && !this.file.isSet(PRI.Status.ResponseFailure);
  }

  get credits(): number {
    const allocated = Math.min(this.file.get(PRI.Allocation.Value), this.file.get(PRI.Capacity.Value));
    return Math.max(0, allocated - this.creditsUsed);
  }

  /** Takes a credit for a request, if there is one. A stop marker needs none. */
  admit(sender: EndpointFunction, { pasid, group: index, last, read, write }: PageRequest): boolean {
    if (last && !read && !write && pasid !== NO_PASID) return true;
    if (this.credits === 0) return false;
    const group = this.groups.get(keyOf(sender, index)) ?? { sender, pasid, index, credits: 0 };
    this.groups.set(keyOf(sender, index), group);
    group.credits++;
    this.creditsUsed++;
    return true;
  }

  receive(receiver: EndpointFunction, response: PageResponse): void {
    // §10.4.2: a failure ends every group and the interface with them, whichever group it names.
    if (response.code === 'failure') {
      this.file.set(PRI.Status.ResponseFailure, true);
      return this.failAll();
    }
    const group = this.groups.get(keyOf(receiver, response.group));
    if (group && (response.pasid === NO_PASID || response.pasid === group.pasid)) this.end(group, response.code);
    else if (!this.file.isSet(PRI.Status.ResponseFailure)) this.file.set(PRI.Status.UnexpectedGroupIndex, true);
  }

  /** Drops the requests of a function that was reset. */
  forget(sender: EndpointFunction): void {
    for (const group of this.groups.values()) if (group.sender === sender) this.release(group);
    this.responses = this.responses.filter(({ receiver }) => receiver !== sender);
  }

  private failAll(): void {
    for (const group of this.groups.values()) this.end(group, 'failure');
  }

  private end(group: Group, code: PageResponse['code']): void {
    this.release(group);
    this.responses.push({ receiver: group.sender, response: { pasid: group.pasid, group: group.index, code } });
    if (!this.timer.armed) this.timer.arm();
  }

  private release(group: Group): void {
    this.groups.delete(keyOf(group.sender, group.index));
    this.creditsUsed -= group.credits;
  }

  private deliver(): void {
    for (const { receiver, response } of this.responses.splice(0)) receiver.model.pageResponse?.(response);
  }
}
