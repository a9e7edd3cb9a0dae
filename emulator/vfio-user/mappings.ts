import { hex, isPowerOfTwo, MiB } from '../../devices/core/bits.js';
import type { DeviceBackend, DmaMapping } from './backend.js';
import type { Message } from './channel.js';
import type { FileView, MappedFiles } from './mapped-files.js';
import { DmaMap, DmaUnmap, LIMITS, MapFlag, UnmapFlag, VfioUserError } from './wire.js';

const KNOWN_MAP_FLAGS = MapFlag.read | MapFlag.write | MapFlag.mmap | MapFlag.fileIo;
const SMALLEST_SWEEP = MiB;

interface Entry {
  readonly mapping: DmaMapping;
  readonly view: FileView | undefined;
}

function describe(address: number, size: number): string {
  return `${hex(size)} bytes at ${hex(address)}`;
}

/** One client's DMA_MAP and DMA_UNMAP. */
export class Mappings {
  /**
   * The specification wants an unmap to match one mapping. With an IOMMU of its own, QEMU also sweeps its address space
   * in aligned blocks, as Linux allows, and takes what lay in them to be gone.
   */
  allowSweeps = false;
  /** In order of address. */
  private readonly entries: Entry[] = [];

  constructor(
    private readonly backend: DeviceBackend,
    private readonly files: MappedFiles,
    private readonly onUnmapped: (mapping: DmaMapping) => void,
  ) {}

  at(address: number): DmaMapping | undefined {
    const mapping = this.entries.at(this.indexAfter(address))?.mapping;
    return mapping && mapping.address <= address ? mapping : undefined;
  }

  map({ payload, fds }: Message): void {
    const { flags, offset, address, size } = DmaMap.decode(payload);
    const fd = fds.at(0);
    if (flags & ~KNOWN_MAP_FLAGS) throw new VfioUserError('EINVAL', `unknown flags in ${hex(flags)}`);
    if (fd === undefined && flags & (MapFlag.mmap | MapFlag.fileIo)) {
      throw new VfioUserError('EINVAL', 'the flags promise a descriptor, and none came');
    }
    if (size === 0 || !Number.isSafeInteger(address + size)) {
      throw new VfioUserError('EINVAL', `cannot map ${describe(address, size)}`);
    }
    const index = this.indexAfter(address);
    if (index < this.entries.length && this.entries[index].mapping.address < address + size) {
      throw new VfioUserError('EEXIST', `${describe(address, size)} overlap a mapping`);
    }
    if ([address, size, fd === undefined ? 0 : offset].some((value) => value % LIMITS.pageSize !== 0)) {
      throw new VfioUserError('EINVAL', `${describe(address, size)}, or their file offset, are not page-aligned`);
    }
    if (this.entries.length >= LIMITS.mappings) {
      throw new VfioUserError('ENOSPC', `a client may have at most ${LIMITS.mappings} mappings`);
    }

    const writable = (flags & MapFlag.write) !== 0;
    const view = fd === undefined ? undefined : this.files.view(fd, offset, size, writable);
    const mapping = { address, size, writable, readable: (flags & MapFlag.read) !== 0, shared: view };
    try {
      this.backend.map(mapping);
    } catch (error) {
      view?.release();
      throw error;
    }
    this.entries.splice(index, 0, { mapping, view });
  }

  unmap({ payload }: Message): Buffer {
    const { flags, address, size } = DmaUnmap.decode(payload);
    if (flags === UnmapFlag.all || flags === UnmapFlag.allRustVmm) {
      if (address !== 0 || size !== 0) throw new VfioUserError('EINVAL', 'to unmap all, address and size must be 0');
      this.clear();
    } else if (flags !== 0) {
      throw new VfioUserError('EINVAL', `unknown flags in ${hex(flags)}`);
    } else if (this.allowSweeps && size >= SMALLEST_SWEEP && isPowerOfTwo(size) && address % size === 0) {
      this.sweep(address, size);
    } else {
      const index = this.indexAfter(address);
      const mapping = this.entries.at(index)?.mapping;
      if (mapping?.address !== address || mapping.size !== size) {
        const overlaps = mapping !== undefined && mapping.address < address + size;
        throw new VfioUserError(overlaps ? 'EINVAL' : 'ENOENT', `no mapping is exactly ${describe(address, size)}`);
      }
      this.remove(index);
    }
    return payload.subarray(0, DmaUnmap.size);
  }

  /** Removes every mapping, even if the backend throws. */
  clear(): void {
    const errors: unknown[] = [];
    while (this.entries.length > 0) {
      try {
        this.remove(this.entries.length - 1);
      } catch (error) {
        errors.push(error);
      }
    }
    if (errors.length > 0) throw errors[0];
  }

  private sweep(address: number, size: number): void {
    const [first, end] = [this.indexAfter(address), this.indexAfter(address + size)];
    const cuts = (edge: number): boolean => (this.at(edge)?.address ?? edge) < edge;
    if (cuts(address) || cuts(address + size)) {
      throw new VfioUserError('EINVAL', `${describe(address, size)} cut a mapping`);
    }
    for (let index = end - 1; index >= first; index--) this.remove(index);
  }

  private remove(index: number): void {
    const [{ mapping, view }] = this.entries.splice(index, 1);
    try {
      this.backend.unmap(mapping);
    } finally {
      view?.release();
      this.onUnmapped(mapping);
    }
  }

  /** The first entry that ends after an address. */
  private indexAfter(address: number): number {
    let low = 0;
    let high = this.entries.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      const { mapping } = this.entries[middle];
      if (mapping.address + mapping.size <= address) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
