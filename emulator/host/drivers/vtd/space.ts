/** An address space with a domain ID: what a context or PASID entry points to, and who has entries for it. */
import { CAP } from '../../../../iommu/vtd/layouts/registers.js';
import type { IdPool } from '../../id-pool.js';
import type { PageTable } from '../page-table.js';
import type { Hardware } from './hardware.js';
import type { Invalidator } from './invalidator.js';
import { deviceTlb, EVERYTHING, iotlb, pasidIotlb, type AtsDevice, type Block, type Descriptor } from './requests.js';

/** Past this many blocks, one invalidation of everything is cheaper. */
const MAX_BLOCKS = 64;

export interface Unit {
  readonly hardware: Hardware;
  readonly invalidator: Invalidator;
  readonly domainIds: IdPool;
}

export interface FirstStage {
  readonly root: number;
  readonly levels: number;
  readonly supervisor: boolean;
  readonly writeProtect: boolean;
  readonly extendedAccessed: boolean;
}

/** One context or PASID entry. */
export interface Binding {
  readonly space: Space;
  /** The entry's index, which for requests without a PASID is RID_PASID. */
  readonly pasid: number;
  /** The PASID that the device sends. */
  readonly devicePasid: number | undefined;
  readonly stream: { readonly ats: AtsDevice | undefined; refresh(binding: Binding): void };
}

/** With neither stage, it passes addresses through. */
export class Space {
  readonly did: number;
  readonly bindings = new Set<Binding>();
  /** Those that have this as their second stage. */
  readonly nested = new Set<Space>();
  tracksDirty = false;

  constructor(
    protected readonly unit: Unit,
    readonly first?: FirstStage,
    private readonly ownSecond?: PageTable,
    readonly parent?: Space,
    readonly recoverable = false,
  ) {
    this.did = unit.domainIds.allocate();
    parent?.nested.add(this);
  }

  get second(): PageTable | undefined {
    return this.ownSecond ?? this.parent?.second;
  }

  /** Each binding took what was cached for it when it went. */
  destroy(): void {
    this.parent?.nested.delete(this);
    this.unit.domainIds.free(this.did);
  }

  /** What removes the translations that were cached through one binding (§6.5.3.3). */
  flushFor({ pasid }: Binding): Descriptor {
    return this.second || !this.unit.hardware.uses.scalable ? iotlb(this.did) : pasidIotlb(this.did, pasid);
  }

  /** Invalidates inputs of this space's own stage, in the IOTLB and then in the devices. */
  protected invalidateBlocks(wanted: readonly Block[], devices = true): void {
    const blocks = wanted.length > MAX_BLOCKS ? [EVERYTHING] : wanted;
    const descriptors = this.first ? this.firstStageFlush(blocks) : this.secondStageFlush(blocks);
    if (devices) {
      descriptors.push(...this.deviceFlush(blocks));
      // A device knows a nested translation by its first-stage input, which could be any.
      for (const space of this.nested) descriptors.push(...space.deviceFlush([EVERYTHING]));
    }
    this.unit.invalidator.submit(descriptors);
  }

  private firstStageFlush(blocks: readonly Block[]): Descriptor[] {
    const pasids = new Set([...this.bindings].map(({ pasid }) => pasid));
    return [...pasids].flatMap((pasid) => blocks.map((block) => pasidIotlb(this.did, pasid, block)));
  }

  private secondStageFlush(blocks: readonly Block[]): Descriptor[] {
    const { hardware } = this.unit;
    const selective = hardware.has(CAP.PSI) && blocks.every(({ mask }) => mask <= hardware.get(CAP.MAMV));
    return [this, ...this.nested]
      .filter(({ bindings }) => bindings.size > 0)
      .flatMap(({ did }) => (selective ? blocks : [EVERYTHING]).map((block) => iotlb(did, block)));
  }

  private deviceFlush(blocks: readonly Block[]): Descriptor[] {
    return [...this.bindings].flatMap(({ stream: { ats }, devicePasid }) =>
      ats ? blocks.map((block) => deviceTlb(ats, devicePasid, block)) : [],
    );
  }
}
