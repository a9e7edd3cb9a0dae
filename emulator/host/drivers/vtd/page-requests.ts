/** Takes page requests from their queue to the core, and its answers back. */
import { addressOf, PAGE_SIZE } from '../../../../devices/core/bits.js';
import { wordsOf } from '../../../../devices/core/layout.js';
import { PAGE_GROUP_RESPONSE, PAGE_REQUEST } from '../../../../iommu/vtd/layouts/descriptors.js';
import { PAGE_REQUEST_EVENT, PQA, PQH, PQT, PRS } from '../../../../iommu/vtd/layouts/registers.js';
import type { PageRequestReport, ResponseCode } from '../driver.js';
import type { Unit } from './space.js';
import type { Stream } from './stream.js';

/** Room for 127 requests. When more arrive, the unit has their devices try again. */
const QUEUE_BYTES = PAGE_SIZE;

export class PageRequestReader {
  private readonly base: number;
  private head = 0;

  constructor(
    private readonly unit: Unit,
    private readonly streams: ReadonlyMap<number, Stream>,
  ) {
    const { hardware } = unit;
    this.base = hardware.context.pages.allocate(QUEUE_BYTES);
    hardware.registers.write(PQH, 0);
    hardware.registers.write(PQT, 0);
    hardware.registers.write(PQA, PQA.pack64({ PQA: this.base }));
    hardware.onEvent(PAGE_REQUEST_EVENT, () => this.poll());
  }

  poll(): void {
    const { registers, context } = this.unit.hardware;
    // Cleared first, so that a request that comes after the tail is read interrupts again.
    registers.write(PRS, PRS.pack({ PPR: true }));
    const tail = PQT.PQT.of(registers.read(PQT));
    let requests: PageRequestReport[] = [];
    for (; this.head !== tail; this.head = (this.head + PAGE_REQUEST.bytes) % QUEUE_BYTES) {
      requests.push(decode(wordsOf(context.bus.readBytes(this.base + this.head, PAGE_REQUEST.bytes))));
    }
    registers.write(PQH, tail);
    if (PRS.PRO.of(registers.read(PRS))) {
      // The unit has answered the groups that lost their last request.
      requests = requests.filter((request, index, all) =>
        all
          .slice(index)
          .some(({ last, streamId, group }) => last && streamId === request.streamId && group === request.group),
      );
      registers.write(PRS, PRS.pack({ PRO: true }));
    }
    for (const request of requests) {
      const isStopMarker = !request.read && !request.write;
      if (!isStopMarker) context.requestPage(request, (code) => this.respond(request, code));
    }
  }

  private respond({ streamId = 0, pasid, group }: PageRequestReport, code: ResponseCode): void {
    const withPasid = pasid !== undefined && (this.streams.get(streamId)?.master?.pri?.responseNeedsPasid ?? true);
    const response = PAGE_GROUP_RESPONSE.encode({
      Type: 'page_grp_resp_dsc',
      RID: streamId,
      PRGI: group,
      ResponseCode: code,
      ...(withPasid && { PP: true, PASID: pasid }),
    });
    this.unit.invalidator.submit([response]);
  }
}

function decode(words: Uint32Array): PageRequestReport {
  const { RID, PP, PASID, ADDR, R, W, ER, PMR, PRGI, LPIG } = PAGE_REQUEST;
  return {
    streamId: RID.get(words),
    pasid: PP.isSet(words) ? PASID.get(words) : undefined,
    iova: addressOf(ADDR.get(words)),
    read: R.isSet(words),
    write: W.isSet(words),
    execute: ER.isSet(words),
    privileged: PMR.isSet(words),
    group: PRGI.get(words),
    last: LPIG.isSet(words),
  };
}
