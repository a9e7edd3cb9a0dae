/** Hardware page tables: the domains that a context's devices are attached to. */
import type { TypedData } from '../drivers/driver.js';
import { UserTableDomain } from '../iommu/base-domain.js';
import { Domain } from '../iommu/domain.js';
import type { IovaRange } from '../iommu/mapping.js';
import type { IommuUnit } from '../iommu/unit.js';
import type { FaultQueue } from './fault-queue.js';
import type { Ioas } from './ioas.js';
import { IommufdObject } from './objects.js';

export interface PagingOptions {
  readonly nestParent?: boolean;
  readonly dirtyTracking?: boolean;
}

export type Hwpt = PagingHwpt | NestedHwpt;

/** Holds the mappings of an address space. */
export class PagingHwpt extends IommufdObject {
  /** @internal */
  static create(ioas: Ioas, unit: IommuUnit, options: PagingOptions, automatic = false): PagingHwpt {
    ioas.table.checkRoom();
    const domain = new Domain(unit, { nestParent: options.nestParent, dirtyTracking: options.dirtyTracking });
    try {
      ioas.adopt(domain);
    } catch (error) {
      domain.destroy();
      throw error;
    }
    return new PagingHwpt(ioas, domain, automatic);
  }

  /** @internal */
  constructor(
    readonly ioas: Ioas,
    /** @internal */
    readonly domain: Domain,
    /** Made by attaching a device to the address space itself, and destroyed when the last device leaves it. */
    readonly automatic: boolean,
  ) {
    super(ioas.table);
    ioas.users++;
    ioas.hwpts.add(this);
  }

  /** The width of the physical addresses that it can map. */
  get outputBits(): number {
    return this.domain.outputBits;
  }

  setDirtyTracking(enabled: boolean): void {
    this.checkAlive();
    this.domain.setDirtyTracking(enabled);
  }

  /** The pages of a range that devices have written, each at its own size. */
  readDirty(range: IovaRange, options: { readonly clear?: boolean } = {}): { iova: bigint; size: number }[] {
    this.checkAlive();
    return this.domain.readDirty(range, options);
  }

  /** @internal */
  protected release(): void {
    this.domain.destroy();
    this.ioas.space.unreserve(this.domain);
    this.ioas.hwpts.delete(this);
    this.ioas.users--;
  }
}

/** A first stage in the user's own memory, on top of a paging one. */
export class NestedHwpt extends IommufdObject {
  /** @internal */
  static create(parent: PagingHwpt, unit: IommuUnit, data: TypedData, faultQueue?: FaultQueue): NestedHwpt {
    parent.table.checkRoom();
    parent.domain.checkCanBeParent(unit);
    const domain = new UserTableDomain(parent.domain, data, faultQueue && ((fault) => void faultQueue.push(fault)));
    return new NestedHwpt(parent, domain, faultQueue);
  }

  /** @internal */
  constructor(
    readonly parent: PagingHwpt,
    /** @internal */
    readonly domain: UserTableDomain,
    private readonly faultQueue: FaultQueue | undefined,
  ) {
    super(parent.table);
    parent.users++;
    if (faultQueue) faultQueue.users++;
  }

  get ioas(): Ioas {
    return this.parent.ioas;
  }

  /** One invalidation of the first stage, in the IOMMU's own structure. It is complete on return. */
  invalidate(request: TypedData): void {
    this.checkAlive();
    this.domain.hardware.invalidate(request);
  }

  /** @internal */
  protected release(): void {
    this.domain.destroy();
    this.parent.users--;
    if (this.faultQueue) this.faultQueue.users--;
  }
}
