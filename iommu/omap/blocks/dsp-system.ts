/** A DSP's system registers, which route its traffic through its two MMUs or round them, and the DSP's gates. */
import * as z from 'zod';
import type { BlockType, PlatformContext } from '../../../devices/core/component.js';
import type { DeviceTreeNode } from '../../../devices/core/device-tree.js';
import { InputError } from '../../../devices/core/errors.js';
import { flag } from '../../../devices/core/properties.js';
import { gateName } from '../../../devices/soc/gate.js';
import { GatedBlock } from '../../../devices/soc/gated-block.js';
import { DSP_SYS_MMU_CONFIG, MMU_CONFIG, REGISTER_SPACE } from '../layouts/registers.js';

export const SUPPLY_PROPERTIES = {
  clock: gateName('the gate of its clock'),
  reset: gateName('the gate that holds it in reset while closed'),
};

const properties = z.strictObject({
  mmusEnabled: flag().default(true).describe('whether the enable bits of DSP_SYS_MMU_CONFIG are set after a reset'),
  ...SUPPLY_PROPERTIES,
});

const REGISTERS = { DSP_SYS_MMU_CONFIG };

/** Its supply is that of the whole DSP, the MMUs included. */
export class DspSystem extends GatedBlock {
  readonly size = REGISTER_SPACE;
  readonly base: number;
  private readonly mmus = new Map<number, { id: string; abort(): void }>();

  constructor(context: PlatformContext & { readonly base: number }, settings: z.output<typeof properties>) {
    super(context, REGISTERS, settings);
    this.base = context.base;
    for (const { enable } of MMU_CONFIG) this.file.preset(enable, settings.mmusEnabled);
    this.file.onWrite(DSP_SYS_MMU_CONFIG, () => {
      for (const [instance, mmu] of this.mmus) if (this.aborts(instance)) mmu.abort();
    });
  }

  connect(instance: number, id: string, abort: () => void): void {
    const other = this.mmus.get(instance);
    if (other) throw new InputError(`${id} and ${other.id} are both MMU ${instance} of ${this.id}`);
    this.mmus.set(instance, { id, abort });
  }

  routesThrough(instance: number): boolean {
    return this.file.isSet(MMU_CONFIG[instance].enable);
  }

  aborts(instance: number): boolean {
    return this.file.isSet(MMU_CONFIG[instance].abort);
  }

  deviceTree(): DeviceTreeNode {
    return { name: 'syscon', properties: { compatible: 'syscon' } };
  }
}

export const dspSystem: BlockType<z.output<typeof properties>> = {
  name: 'dsp-system',
  summary: "The system registers of a DRA7 DSP, with each of its MMUs' enable and abort bits",
  properties,
  create: (context, settings) => new DspSystem(context, settings),
};
