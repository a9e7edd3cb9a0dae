/** The one bit of MediaTek's infrastructure controller that matters to an M4U: 4GB mode. */
import * as z from 'zod';
import { GiB, PAGE_SIZE } from '../../../devices/core/bits.js';
import type { BlockType, PlatformComponent, PlatformContext } from '../../../devices/core/component.js';
import type { DeviceTreeNode } from '../../../devices/core/device-tree.js';
import { flag } from '../../../devices/core/properties.js';
import { RegisterFile } from '../../../devices/core/register-file.js';
import type { State } from '../../../devices/core/state.js';
import { INFRA_MISC, REGISTER_SPACE } from '../layouts/registers.js';

const PAGES_IN_GIB = GiB / PAGE_SIZE;
const REGISTERS = { INFRA_MISC };

const properties = z.strictObject({
  fourGigabyteMode: flag().optional().describe('as the boot loader leaves it; by default, on with RAM above 4 GiB'),
});

export class Infracfg implements PlatformComponent {
  readonly size = REGISTER_SPACE;
  readonly registers: RegisterFile;

  constructor(
    context: PlatformContext,
    private readonly settings: z.output<typeof properties>,
  ) {
    this.registers = new RegisterFile(REGISTERS, context);
  }

  get fourGigabyteMode(): boolean {
    return this.registers.isSet(INFRA_MISC.fourGigabyteMode);
  }

  /** Does the boot loader's job. */
  configure(ramEnd: number): void {
    this.registers.preset(INFRA_MISC.fourGigabyteMode, this.settings.fourGigabyteMode ?? ramEnd > 4 * GiB);
  }

  /**
   * The CPU's number for a page that the M4U puts out. In 4GB mode the M4U has DRAM at 4 to 8 GiB and nothing below,
   * and the CPU has the upper three quarters of that at 1 to 4 GiB.
   */
  cpuPage(page: number): number | undefined {
    if (!this.fourGigabyteMode) return page;
    if (page < 4 * PAGES_IN_GIB) return undefined;
    return page < 5 * PAGES_IN_GIB ? page : page - 4 * PAGES_IN_GIB;
  }

  persist(state: State): void {
    state.child('registers', this.registers);
  }

  /** The real compatible string would bring in the clock driver, which needs the rest of the controller. */
  deviceTree(): DeviceTreeNode {
    return { name: 'syscon', properties: { compatible: 'syscon' } };
  }
}

export const infracfg: BlockType<z.output<typeof properties>> = {
  name: 'infracfg',
  summary: "MediaTek's infrastructure controller, for its 4GB mode",
  properties,
  create: (context, settings) => new Infracfg(context, settings),
};
