/** The way from a master to the M4U: its port on a local arbiter (a larb), and then an input of smi-common. */
import * as z from 'zod';
import { hex } from '../../../devices/core/bits.js';
import type { BlockType, JsonObject, PlatformContext } from '../../../devices/core/component.js';
import { reference, type DeviceTreeNode } from '../../../devices/core/device-tree.js';
import { InputError } from '../../../devices/core/errors.js';
import { identifier, integer } from '../../../devices/core/properties.js';
import { gateName } from '../../../devices/soc/gate.js';
import { GatedBlock } from '../../../devices/soc/gated-block.js';
import { MASTER_PAGES } from '../../short-descriptor/format.js';
import { MAX_LARBS, REGISTER_SPACE, SMI_BUS_SEL } from '../layouts/registers.js';
import { socName, SOCS, type Soc } from '../layouts/socs.js';

export const SUPPLY_PROPERTIES = {
  clock: gateName('the gate of its clock'),
  power: gateName('the gate of its power; it loses its state when that closes'),
};

const commonProperties = z.strictObject({ soc: socName, ...SUPPLY_PROPERTIES });
const larbProperties = z.strictObject({
  index: integer(0, MAX_LARBS - 1).describe("its number, which is part of its masters' IDs"),
  common: identifier().describe('the smi-common that it feeds'),
  ...SUPPLY_PROPERTIES,
});

const COMMON_REGISTERS = { SMI_BUS_SEL };

export class SmiCommon extends GatedBlock {
  readonly size = REGISTER_SPACE;
  readonly soc: Soc;

  constructor(context: PlatformContext, properties: z.output<typeof commonProperties>) {
    super(context, COMMON_REGISTERS, properties);
    this.soc = SOCS[properties.soc];
  }

  /** Which of the M4U's two MMUs serves an input. */
  mmuOf(input: number): number {
    return (this.file.get(SMI_BUS_SEL.value) >>> (2 * input)) & 1;
  }

  deviceTree(): DeviceTreeNode {
    return this.supply.node('smi', this.soc.commonClocks, { compatible: `mediatek,${this.soc.name}-smi-common` });
  }
}

export class Larb extends GatedBlock {
  readonly size = REGISTER_SPACE;
  readonly index: number;
  readonly common: SmiCommon;
  /** Its input of smi-common. */
  readonly input: number;
  /** How a fault record names it. */
  readonly source: number;
  private readonly base: number;

  constructor(context: PlatformContext & { readonly base: number }, properties: z.output<typeof larbProperties>) {
    const common = context.component(properties.common, SmiCommon);
    const { name, inputs, subInputs, larbRegisters } = common.soc;
    super(context, larbRegisters, properties);
    this.base = context.base;
    this.common = common;
    this.index = properties.index;
    this.input = inputs.findIndex((larbs) => larbs.includes(this.index));
    if (this.input < 0) {
      const known = inputs.flat().filter((index) => index !== undefined);
      throw new InputError(`${name} has no larb ${this.index}, only ${known.sort((a, b) => a - b).join(', ')}`);
    }
    this.source = this.input * subInputs + inputs[this.input].indexOf(this.index);
  }

  isTranslated(port: number): boolean {
    return this.file.isSet(this.common.soc.ports[port].enable);
  }

  /** A master has 32 address lines, and its port says in which 4 GiB of the IOVA space they lie. */
  iovaPage(port: number, page: number): number {
    const { regions } = this.common.soc.ports[port];
    return (regions.length > 0 ? this.file.get(regions[0]) : 0) * MASTER_PAGES + (page & (MASTER_PAGES - 1));
  }

  describeMachine(): JsonObject {
    return { larbs: [{ index: this.index, base: hex(this.base), id: this.id }] };
  }

  deviceTree(): DeviceTreeNode {
    return this.supply.node('larb', ['apb', 'smi'], {
      compatible: `mediatek,${this.common.soc.name}-smi-larb`,
      'mediatek,smi': reference(this.common.id),
      'mediatek,larb-id': this.index,
    });
  }
}

export const smiCommon: BlockType<z.output<typeof commonProperties>> = {
  name: 'smi-common',
  summary: "MediaTek's multimedia interconnect, which sends each larb to one of an M4U's two MMUs",
  properties: commonProperties,
  create: (context, properties) => new SmiCommon(context, properties),
};

export const smiLarb: BlockType<z.output<typeof larbProperties>> = {
  name: 'smi-larb',
  summary: 'A MediaTek local arbiter, where each port is translated or not',
  properties: larbProperties,
  create: (context, properties) => new Larb(context, properties),
};
