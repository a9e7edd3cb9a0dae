/** Platform devices behind an SMMU: their StreamIDs, and what the device tree says of them. */
import * as z from 'zod';
import { hex, pow2 } from '../../devices/core/bits.js';
import { reference, type DeviceTreeProperties } from '../../devices/core/device-tree.js';
import { InputError } from '../../devices/core/errors.js';
import { flag, integer } from '../../devices/core/properties.js';
import type { Features } from './properties.js';

export const smmuMaster = z.strictObject({
  streamId: integer(0, 0xffffffff).optional().describe('the StreamID; by default the next one clear of PCI'),
  canStall: flag().default(true).describe('tells the driver that the device may be stalled, if the SMMU can'),
  ssidBits: integer(0, 20)
    .optional()
    .describe("the SubstreamID bits that the driver is told of; by default the SMMU's"),
});

export type SmmuMaster = z.output<typeof smmuMaster>;

/** The StreamIDs that one PCI segment's requester IDs take. */
const PCI_STREAMS = 0x10000;
/** Where an SMMU has IDs this wide, its platform devices use them, so that a driver's tables must reach that far. */
const WIDE_STREAM = 0x200000;

export class Masters {
  private readonly owners = new Map<number, string>();

  constructor(
    private readonly smmuId: string,
    private readonly features: Features,
  ) {}

  connect(id: string, master: SmmuMaster): { streamId: number; deviceTree: DeviceTreeProperties } {
    const { sidBits, ssidBits, stall } = this.features;
    const streamId = master.streamId ?? this.freeStreamId();
    if (streamId < 0 || streamId >= pow2(sidBits))
      throw new InputError(`${id} needs a StreamID that fits the ${sidBits} bits of ${this.smmuId}`);
    const owner = this.owners.get(streamId);
    if (owner) throw new InputError(`${id} and ${owner} both have StreamID ${hex(streamId)} on ${this.smmuId}`);
    this.owners.set(streamId, id);
    const deviceTree = {
      iommus: [reference(this.smmuId), streamId],
      'dma-coherent': true,
      'dma-can-stall': master.canStall && stall !== 'never',
      'pasid-num-bits': (master.ssidBits ?? ssidBits) || undefined,
    };
    return { streamId, deviceTree };
  }

  /** Above PCI's if there is room, and otherwise down from the top, where its last bus would be. */
  private freeStreamId(): number {
    const streams = pow2(this.features.sidBits);
    const step = streams > PCI_STREAMS ? 1 : -1;
    let streamId = streams > WIDE_STREAM ? WIDE_STREAM : Math.min(PCI_STREAMS, streams - 1);
    while (this.owners.has(streamId)) streamId += step;
    return streamId;
  }
}
