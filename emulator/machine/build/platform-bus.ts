/** Places the components that are not on PCI: their addresses, their interrupt lines and their way to memory. */
import { alignUp, formatSize, PAGE_SIZE } from '../../../devices/core/bits.js';
import type { Board } from '../../../devices/core/board.js';
import type { PlatformComponent } from '../../../devices/core/component.js';
import type { DmaRequest, DmaRoute, DmaStatus } from '../../../devices/core/dma.js';
import { InputError } from '../../../devices/core/errors.js';
import type { InterruptLine, Trigger } from '../../../devices/core/interrupts.js';
import { TracedMmio } from '../../../devices/core/traced-mmio.js';
import type { MasterPort } from '../../../iommu/common/iommu.js';
import type { Range } from '../file/schema.js';
import type { InterruptRouting } from '../platform/platform.js';

/** So that a kernel with 64 KiB pages can give each device to a different user. */
const DEVICE_ALIGNMENT = 16 * PAGE_SIZE;

/** Stamps a platform device's requests with its stream ID. */
export class MasterRoute implements DmaRoute {
  constructor(private readonly port: MasterPort) {}

  dma(request: DmaRequest): DmaStatus {
    request.streamId = this.port.streamId;
    return this.port.route.dma(request);
  }
}

export class PlatformBus {
  constructor(
    private readonly board: Board,
    private readonly routing: InterruptRouting,
    private readonly window: Range | undefined,
  ) {}

  interrupt(owner: string, name: string, trigger: Trigger): InterruptLine {
    const taken = new Set(this.board.interrupts.lines.map((line) => line.number));
    for (const [first, last] of this.routing.lines[trigger]) {
      for (let number = first; number <= last; number++) {
        if (!taken.has(number)) return this.board.interrupts.wire(owner, name, number, trigger);
      }
    }
    throw new InputError(`no interrupt line is left for ${owner}; all ${taken.size} are in use`);
  }

  /** Maps a component's registers at `base`, or at the first free place in the window. Returns the place. */
  map(id: string, component: PlatformComponent, base = this.freePlace(component.size)): number {
    const { memory, trace } = this.board;
    memory.mapMmio(
      id,
      base,
      component.size,
      new TracedMmio({ id, trace }, 'registers', component.registers, () => base),
    );
    return base;
  }

  private freePlace(size: number): number {
    if (!this.window) throw new InputError('needs a base, since the machine has no platform.window');
    let base = alignUp(this.window.base, DEVICE_ALIGNMENT);
    for (const region of this.board.memory.regions) {
      if (region.base < base + size && base < region.base + region.size) {
        base = alignUp(region.base + region.size, DEVICE_ALIGNMENT);
      }
    }
    if (base + size > this.window.base + this.window.size) {
      throw new InputError(
        `platform.window (${formatSize(this.window.size)}) has no room for ${formatSize(size)} more`,
      );
    }
    return base;
  }
}
