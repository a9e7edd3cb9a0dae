/** The page request queue (VT-d 4.1, §7.4.1). */
import type { PageRequest } from '../../../devices/core/ats.js';
import { hex, PAGE_SIZE } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import { PAGE_REQUEST } from '../layouts/descriptors.js';
import { PAGE_REQUEST_EVENT, PQA, PQH, PQT, PRS } from '../layouts/registers.js';
import type { Parts } from '../parts.js';
import { EventInterrupt } from './interrupts.js';

export class PageRequestQueue {
  private readonly event: EventInterrupt;

  constructor(private readonly parts: Parts) {
    this.event = new EventInterrupt(parts, PAGE_REQUEST_EVENT, [PRS.PPR, PRS.PRO]);
    parts.registers.onWrite(PRS, () => this.event.serviced());
  }

  /** After an overflow, nothing is queued until software has cleared PRO. */
  add(request: PageRequest): 'queued' | 'overflow' | 'abort' {
    const { registers, context, counts, violate } = this.parts;
    const size = PAGE_SIZE << registers.get(PQA.PQS);
    const tail = registers.get(PQT.PQT) % size;
    const next = (tail + PAGE_REQUEST.bytes) % size;
    const isFull = next === registers.get(PQH.PQH) % size || context.injector?.strikes('queue-overflow', context.id);
    if (registers.isSet(PRS.PRO) || isFull) {
      counts.pageRequestOverflows++;
      this.event.raise(PRS.PRO);
      return 'overflow';
    }

    const { streamId, pasid, execute, privileged } = request;
    const words = PAGE_REQUEST.encode({
      Type: 'page_req_dsc',
      RID: streamId,
      ...(pasid !== NO_PASID && { PP: true, PASID: pasid, ER: execute, PMR: privileged }),
      R: request.read,
      W: request.write,
      LPIG: request.last,
      PRGI: request.group,
      ADDR: request.page,
    });
    const address = registers.get(PQA.PQA) + tail;
    if (!context.memory.writeWords(address, words)) {
      violate('register-sequence', '§7.4.1', `the page request queue is not in memory at ${hex(address)}`);
      return 'abort';
    }
    counts.pageRequests++;
    this.parts.audit?.pageRequestQueued(request);
    registers.set(PQT.PQT, next);
    this.event.raise(PRS.PPR);
    return 'queued';
  }
}
