/** Where the page requests for a user's own tables wait for the user. */
import type { PageFault } from '../iommu/faults.js';
import { IommufdObject } from './objects.js';

export class FaultQueue extends IommufdObject {
  private waiting: PageFault[] = [];

  /** The requests that have come since the last call. Each needs its `respond`; a detach refuses those left. */
  read(): PageFault[] {
    this.checkAlive();
    return this.waiting.splice(0).filter(({ answered }) => !answered);
  }

  /** @internal */
  push(fault: PageFault): void {
    this.waiting = [...this.waiting.filter(({ answered }) => !answered), fault];
  }

  /** @internal */
  protected release(): void {
    this.waiting = [];
  }
}
