/**
 * A client's mappings, as entries in the page tables that its device's IOMMU walks. Each mapping gets a free range of
 * the machine's physical addresses, behind which the client's memory answers, and the host stack maps the client's
 * addresses onto that range. The range is aligned so that large pages can be used. A mapping leaves out the IOMMU's
 * reserved ranges, and is halved until its parts fit where no gap is large enough.
 */
import type { Region } from '../../devices/core/address-space.js';
import { alignDown, formatSize, GiB, hex, MiB, PAGE_SIZE, pow2 } from '../../devices/core/bits.js';
import type { DmaRequest, DmaRoute, DmaStatus } from '../../devices/core/dma.js';
import type { Host } from '../host/host.js';
import type { Domain } from '../host/iommu/domain.js';
import type { Ioas } from '../host/iommufd/ioas.js';
import type { PageAllocator } from '../host/page-allocator.js';
import type { ClientPort, DmaMapping } from './backend.js';
import { ClientTarget } from './client-target.js';
import type { PhysicalSpace } from './physical-space.js';
import { VfioUserError } from './wire.js';

/** Physical address space is shared by all clients. */
const MAX_BYTES = 4096 * GiB;
/** Below this, a range that finds no gap is not worth splitting further. */
const SMALLEST_PART = 16 * MiB;

interface Placed {
  readonly target: ClientTarget;
  readonly parts: { readonly iova: number; readonly region: Region }[];
}

/** Its `dma` is the way past the IOMMU, by the client's own addresses, for `iommu-testdev`'s read-back. */
export class ClientSpace implements DmaRoute {
  client: ClientPort | undefined;
  private readonly placed = new Map<DmaMapping, Placed>();
  private bytes = 0;
  /** How much of the machine's RAM holds this client's page tables. */
  private tableBytes = 0;

  constructor(
    private readonly host: Host,
    private readonly physical: PhysicalSpace,
    private readonly ioas: Ioas,
    private readonly limits: Pick<Domain, 'aperture' | 'outputBits' | 'pageSizes'>,
  ) {}

  map(mapping: DmaMapping): void {
    const { address, size, readable, writable } = mapping;
    const { aperture } = this.limits;
    if (!this.client) throw new VfioUserError('ENOTCONN', 'no client is connected');
    if (!readable && !writable) throw new VfioUserError('EINVAL', 'the mapping allows no access');
    if (address < aperture.first || address + size - 1 > aperture.last) {
      throw new VfioUserError('EINVAL', `the IOMMU translates only ${hex(aperture.first)} to ${hex(aperture.last)}`);
    }
    if (this.bytes + size > MAX_BYTES) throw new VfioUserError('ENOMEM', `a client may map ${formatSize(MAX_BYTES)}`);
    if (this.tableBytes > this.pages.freeBytes) {
      throw new VfioUserError(
        'ENOMEM',
        "the client's page tables take more of the machine's RAM than is left for others",
      );
    }

    const placed: Placed = { target: new ClientTarget(mapping, this.client, this.host.machine.pending), parts: [] };
    this.placed.set(mapping, placed);
    this.bytes += size;
    try {
      // What is left out is reserved, as an interrupt window is. The protocol cannot say so, so it stays a hole.
      for (const { first, last } of this.ioas.usableRanges) {
        const start = Math.max(address, Number(first));
        const end = Math.min(address + size, Number(last + 1n));
        if (start < end) this.mapPart(mapping, placed, start, end - start);
      }
    } catch (error) {
      this.unmap(mapping);
      throw error;
    }
  }

  unmap(mapping: DmaMapping): void {
    const placed = this.placed.get(mapping);
    if (!placed) return;
    try {
      for (const { iova, region } of placed.parts) this.counted(() => this.ioas.unmap({ iova, size: region.size }));
    } finally {
      this.forget(mapping, placed);
    }
  }

  unmapAll(): void {
    try {
      this.counted(() => this.ioas.unmapAll());
    } finally {
      for (const [mapping, placed] of this.placed) this.forget(mapping, placed);
    }
  }

  dma(request: DmaRequest): DmaStatus {
    const address = request.page * PAGE_SIZE + request.offset;
    const mapping = this.client?.mappingAt(address);
    const target = mapping && this.placed.get(mapping)?.target;
    return mapping && target ? target.dma(request, address - mapping.address) : request.fail('no-target');
  }

  private get pages(): PageAllocator {
    return this.host.services.memory.pages;
  }

  private counted(changeTables: () => unknown): void {
    const before = this.pages.freeBytes;
    try {
      changeTables();
    } finally {
      this.tableBytes += before - this.pages.freeBytes;
    }
  }

  private forget(mapping: DmaMapping, { target, parts }: Placed): void {
    this.placed.delete(mapping);
    this.bytes -= mapping.size;
    target.mapped = false;
    for (const { region } of parts) this.physical.retire(region);
  }

  private mapPart(mapping: DmaMapping, placed: Placed, iova: number, size: number): void {
    const { pageSizes, outputBits } = this.limits;
    const alignment = pageSizes.findLast((each) => each <= size) ?? PAGE_SIZE;
    const handler = placed.target.from(iova - mapping.address);
    const region = this.physical.place(handler, size, iova, alignment, pow2(outputBits));
    if (!region) {
      // Behind a 32-bit IOMMU, the gaps between RAM and registers are all that there is.
      if (size < 2 * SMALLEST_PART) throw new VfioUserError('ENOMEM', 'the IOMMU reaches no more physical addresses');
      const half = alignDown(size / 2, SMALLEST_PART);
      this.mapPart(mapping, placed, iova, half);
      return this.mapPart(mapping, placed, iova + half, size - half);
    }
    try {
      const access = mapping.writable ? (mapping.readable ? 'rw' : 'w') : 'r';
      this.counted(() => this.ioas.map({ iova, size, physical: region.base, access }));
    } catch (error) {
      this.physical.retire(region);
      throw error;
    }
    placed.parts.push({ iova, region });
  }
}
