/** What every domain with tables has, whoever writes them. */
import type { PagingDomain, TypedData, UserDomain } from '../drivers/driver.js';
import { HostError } from '../errno.js';
import type { Domain } from './domain.js';
import type { PageFaultHandler } from './faults.js';
import type { IommuUnit } from './unit.js';

export abstract class BaseDomain {
  /** @internal The groups, PASIDs and nested domains that stand on it. */
  users = 0;
  /** @internal */
  destroyed = false;

  /** @internal */
  constructor(
    /** @internal */
    readonly unit: IommuUnit,
    /** @internal */
    readonly hardware: PagingDomain | UserDomain,
    /** The second stage, if this domain is nested. */
    readonly parent: Domain | undefined,
    /** @internal */
    readonly onPageFault: PageFaultHandler | undefined,
  ) {
    unit.domains++;
    if (parent) parent.users++;
  }

  /** EBUSY while anything is attached to it or nested on it. */
  destroy(): void {
    this.checkAlive();
    if (this.users > 0) throw new HostError('EBUSY', 'the domain is in use');
    this.release();
    this.destroyed = true;
    this.unit.domains--;
    if (this.parent) this.parent.users--;
  }

  /** @internal */
  checkAlive(): void {
    if (this.destroyed) throw new HostError('ENOENT', 'the domain has been destroyed');
  }

  /** @internal The IOVA of an MSI doorbell, which it maps if need be. */
  abstract mapDoorbell(address: number): number;

  /** @internal */
  protected abstract release(): void;
}

/** A first stage whose tables the user keeps, and invalidates. */
export class UserTableDomain extends BaseDomain {
  declare readonly hardware: UserDomain;
  declare readonly parent: Domain;

  constructor(parent: Domain, data: TypedData, onPageFault?: PageFaultHandler) {
    const { unit } = parent;
    if (!unit.driver.createUserDomain) throw new HostError('EOPNOTSUPP', `${unit.id} takes no tables from a user`);
    const hardware = unit.driver.createUserDomain(parent.hardware, data, { recoverable: onPageFault !== undefined });
    super(unit, hardware, parent, onPageFault);
  }

  /** The user's own tables must map the window one to one. */
  mapDoorbell(address: number): number {
    return this.parent.mapDoorbell(address);
  }

  protected release(): void {
    this.hardware.destroy();
  }
}
