/** Primary fault logging (VT-d 4.1, §7.2.1). */
import { NO_PASID } from '../../../devices/core/dma.js';
import { register, type AnyRegister, type RegisterBlock } from '../../../devices/core/register.js';
import type { State } from '../../../devices/core/state.js';
import type { Condition } from '../layouts/faults.js';
import { FAULT_EVENT, FAULT_RECORD_OFFSET, FIXED_REGISTERS, FRCD, FSTS } from '../layouts/registers.js';
import type { Parts } from '../parts.js';
import type { RequestType } from '../translation/translator.js';
import { EventInterrupt } from './interrupts.js';

export interface FaultedRequest {
  readonly streamId: number;
  readonly pasid: number;
  readonly privileged: boolean;
  readonly execute: boolean;
  readonly write: boolean;
}

/** A record is two registers, since software reaches it 64 bits at a time. */
function recordRegisters(index: number): [low: AnyRegister, high: AnyRegister] {
  const { FI, F, ...rest } = FRCD.fields;
  const upper = Object.entries({ ...rest, F: F.with({ access: 'w1c' }) });
  const offset = FAULT_RECORD_OFFSET + index * FRCD.bytes;
  return [
    register(offset, { FI }, { access: 'ro' }),
    register(offset + 8, Object.fromEntries(upper.map(([name, field]) => [name, field.movedBy(-64)])), {
      access: 'ro',
    }),
  ];
}

const blocks = new Map<number, RegisterBlock>();

/** All the registers of a unit with this many fault records. */
export function registerBlock(records: number): RegisterBlock {
  let block = blocks.get(records);
  if (!block) {
    const named = Array.from({ length: records }, (_, index) => {
      const [low, high] = recordRegisters(index);
      return { [`FRCDL${index}`]: low, [`FRCDH${index}`]: high };
    });
    blocks.set(records, (block = Object.assign({}, FIXED_REGISTERS, ...named) as RegisterBlock));
  }
  return block;
}

export class Faults {
  readonly event: EventInterrupt;
  /** The record that the next fault goes to. */
  next = 0;
  private readonly records: { low: AnyRegister; high: AnyRegister }[];

  constructor(private readonly parts: Parts) {
    const { registers, features } = parts;
    const block = registerBlock(features.faultRecords);
    this.event = new EventInterrupt(parts, FAULT_EVENT, [FSTS.PFO, FSTS.PPF, FSTS.IQE, FSTS.ICE, FSTS.ITE]);
    this.records = Array.from({ length: features.faultRecords }, (_, index) => ({
      low: block[`FRCDL${index}`],
      high: block[`FRCDH${index}`],
    }));
    for (const { high } of this.records) registers.onWrite(high, () => this.recordCleared());
  }

  /** @param info The value for FRCD.FI. */
  record({ reason }: Condition, type: RequestType, request: FaultedRequest, info: number): void {
    const { registers, counts, features, context } = this.parts;
    const index = this.next;
    const { low, high } = this.records[index];
    if (registers.isSet(FSTS.PFO) || registers.isSet(high.fields.F)) {
      counts.faultOverflows++;
      return this.event.raise(FSTS.PFO);
    }

    const { streamId, pasid, privileged, execute, write } = request;
    const read = type === 'translationRequest' || (type !== 'pageRequest' && !write);
    const words = FRCD.encode({
      FI: info,
      SID: streamId,
      FR: reason,
      T1: read,
      T2: type === 'pageRequest',
      AT: features.ats && type !== 'pageRequest' ? type : 0,
      F: true,
      ...(pasid !== NO_PASID && { PP: true, PV: pasid, PRIV: privileged, EXE: execute && read }),
    });
    registers.setValue(low, words);
    registers.setValue(high, words.subarray(2));
    this.next = (index + 1) % this.records.length;
    counts.faultsRecorded++;
    if (!registers.isSet(FSTS.PPF)) registers.set(FSTS.FRI, index);
    this.event.raise(FSTS.PPF);
    // An overflow never comes without a pending fault, and drivers rely on that.
    if (context.injector?.strikes('queue-overflow', context.id)) this.event.raise(FSTS.PFO);
  }

  persist(state: State): void {
    this.next = state.integer('next', this.next, this.records.length - 1);
  }

  private recordCleared(): void {
    const { registers } = this.parts;
    const pending = this.records.some(({ high }) => registers.isSet(high.fields.F));
    registers.set(FSTS.PPF, pending);
    this.event.serviced();
  }
}
