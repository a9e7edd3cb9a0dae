/** DMA in process, from an endpoint's channel through the fabric and the IOMMU to RAM, beside a plain copy. */
import assert from 'node:assert/strict';
import { MiB, PAGE_SIZE, pageOf } from '../../../devices/core/bits.js';
import type { Contest, Row, ScaleRow, Side, SpeedRow } from '../row.js';
import { BOARDS, Rig } from './dma-rig.js';

type Iommu = keyof typeof BOARDS;

const IOMMUS = Object.keys(BOARDS) as Iommu[];
/** They fit the smallest TLB, and remembering the last page alone does not serve them. */
const HOT_PAGES = 16;
const PAGES_IN_RUN = 2 ** 12;

/**
 * A pass writes one buffer to each stretch of its length in turn, and then reads each into another. The peer is
 * TypedArray.set between the very same bytes, with every view made beforehand.
 */
function contest(iommu: Iommu, length: number, pageCount: number): Contest {
  const rig = new Rig(BOARDS[iommu], {});
  const { machine, channel } = rig;
  const { first, pages } = rig.scatter(pageCount);
  const [source, sink] = [new Uint8Array(length), new Uint8Array(length)];
  const stride = length / PAGE_SIZE;
  const offsets = pages.map((_, index) => (index % stride) * PAGE_SIZE);
  const parts = offsets.map((offset) => source.subarray(offset, offset + PAGE_SIZE));
  const passes = PAGES_IN_RUN / pageCount / 2;
  let stamp = 0;
  const side = (pass: () => void): Side => ({
    before() {
      stamp++;
      parts.forEach((part, index) => part.fill(stamp + index));
    },
    run() {
      for (let i = 0; i < passes; i++) pass();
    },
    check() {
      assert(pages.every((page, index) => Buffer.compare(page, parts[index]) === 0));
      assert(Buffer.compare(sink, source) === 0 && machine.sanitizer.findings.length === 0);
    },
  });
  return {
    count: PAGES_IN_RUN / stride,
    ours: side(() => {
      for (let i = 0; i < pageCount; i += stride) channel.write(first + i, 0, source);
      for (let i = 0; i < pageCount; i += stride) channel.read(first + i, 0, sink);
    }),
    peer: side(() => {
      for (let i = 0; i < pageCount; i++) pages[i].set(parts[i]);
      for (let i = 0; i < pageCount; i++) sink.set(pages[i], offsets[i]);
    }),
    close: () => machine.close(),
  };
}

function onePage(iommu: Iommu): SpeedRow {
  return {
    kind: 'speed',
    name: `dma/4k/${iommu}`,
    work: 'a translated 4 KiB DMA in process, hot TLB',
    peer: 'a plain copy of 4 KiB',
    unit: 'DMA',
    target: { time: 2 },
    rounds: 201,
    warmUp: 200,
    prepare: () => contest(iommu, PAGE_SIZE, HOT_PAGES),
  };
}

function scattered(iommu: Iommu): SpeedRow {
  return {
    ...onePage(iommu),
    name: `dma/1m/${iommu}`,
    work: '1 MiB DMA over scattered 4 KiB pages',
    peer: 'a plain copy of the same pages',
    target: { rate: 0.7 },
    prepare: () => contest(iommu, MiB, MiB / PAGE_SIZE),
  };
}

/** Every IOVA leads to the same few pages, so that the board's RAM has room for the tables. */
function cachedMappings(iommu: Iommu): ScaleRow {
  return {
    kind: 'scale',
    name: `cached-mappings/${iommu}`,
    work: 'a million pages mapped, each used once with hoarding caches, and unmapped',
    size: 1e6,
    rounds: 1,
    prepare(size) {
      const { machine, host, domain, channel } = new Rig(BOARDS[iommu], { caches: 'hoard' });
      const segments = new Array(size).fill({ physical: host.allocate(PAGE_SIZE).physical, size: PAGE_SIZE });
      const data = new Uint8Array(8);
      let done = 0;
      return {
        run() {
          const range = domain.mapScattered(segments);
          const first = pageOf(range.iova);
          for (let i = 0; i < size; i++) if (channel.read(first + i, 0, data) === 'done') done++;
          domain.unmap(range);
          if (channel.read(first, 0, data) === 'done') done = 0;
        },
        check: () => assert.equal(done, size),
        close: () => machine.close(),
      };
    },
  };
}

export const dmaSpeed: Row[] = [
  ...IOMMUS.map(onePage),
  // The TLBs of the other two hold less than 1 MiB of pages.
  scattered('smmuv3'),
  scattered('vtd'),
];

export const dmaScale: Row[] = [cachedMappings('smmuv3'), cachedMappings('vtd')];
