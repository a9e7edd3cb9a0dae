/** Reads the fault recording registers. */
import { addressOf, split64 } from '../../../../devices/core/bits.js';
import { conditionOf } from '../../../../iommu/vtd/layouts/faults.js';
import { CAP, FAULT_EVENT, FRCD, FSTS, INTERRUPT_INDEX_SCALE } from '../../../../iommu/vtd/layouts/registers.js';
import type { FaultKind, FaultReport } from '../driver.js';
import { TableSpace } from './domains.js';
import type { Hardware } from './hardware.js';
import type { Stream } from './stream.js';

/** By the start of a condition's code; the first match wins. */
const KINDS: readonly (readonly [RegExp, FaultKind])[] = [
  [/^IR/, 'interrupt'],
  [/^(SFS|SSS)\.2$/, 'translation'],
  [/^(LGN\.[23]|SGN\.[267]|SFS\.[678]|SPT\.6)$/, 'permission'],
  [/^(LGN\.1|SGN\.[145]|SFS\.5)$/, 'address-size'],
  [/^(SFS\.9|SSS\.5)$/, 'access'],
  [/^(LSS|SFS|SSS|LGN|SGN)/, 'walk'],
];

export class FaultReader {
  constructor(
    private readonly hardware: Hardware,
    private readonly streams: ReadonlyMap<number, Stream>,
  ) {
    hardware.onEvent(FAULT_EVENT, () => this.poll());
  }

  poll(): void {
    const { hardware } = this;
    const { bus, base } = hardware.context;
    const status = hardware.registers.read(FSTS);
    const count = hardware.get(CAP.NFR) + 1;
    const reports: FaultReport[] = [];
    for (let step = 0; FSTS.PPF.of(status) && step < count; step++) {
      const record = base + hardware.get(CAP.FRO) + ((FSTS.FRI.of(status) + step) % count) * FRCD.bytes;
      const words = [...split64(bus.read64(record)), ...split64(bus.read64(record + 8))];
      if (!FRCD.F.isSet(words)) break;
      bus.write(record + 12, 4, FRCD.encode({ F: true })[3]);
      reports.push(this.decode(words));
    }
    if (FSTS.PFO.of(status)) hardware.registers.write(FSTS, FSTS.pack({ PFO: true }));
    for (const report of reports) hardware.context.reportFault(report);
  }

  private decode(words: number[]): FaultReport {
    const code = FRCD.FR.get(words);
    const reason = conditionOf(code)?.code ?? 'unknown';
    const streamId = FRCD.SID.get(words);
    const page = FRCD.FI.get(words);
    let fault = KINDS.find(([pattern]) => pattern.test(reason))?.[1] ?? 'blocked';
    if (fault === 'interrupt') {
      return { fault, reason, streamId, details: { code, index: Math.floor(page / INTERRUPT_INDEX_SCALE) } };
    }

    const pasid = FRCD.PP.isSet(words) ? FRCD.PV.get(words) : undefined;
    const space = this.streams.get(streamId)?.bindings.get(pasid)?.space;
    // Legacy mode has no code of its own for a page that is not mapped.
    if (/^LGN\.[23]$/.test(reason) && space instanceof TableSpace && !space.table.lookup(page)) fault = 'translation';
    const type = FRCD.T2.isSet(words) ? 'pageRequest' : (FRCD.AT.nameOf(FRCD.AT.get(words)) ?? 'unknown');
    const write = !FRCD.T1.isSet(words) && !FRCD.T2.isSet(words);
    return { fault, reason, streamId, pasid, iova: addressOf(page), write, details: { code, type } };
  }
}
