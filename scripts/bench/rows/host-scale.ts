/** What many functions, and many mappings, cost the host stack and the machine under it. */
import assert from 'node:assert/strict';
import { GiB, PAGE_SIZE } from '../../../devices/core/bits.js';
import type { TestDevice } from '../../../emulator/host/endpoints/test-device.js';
import type { Host } from '../../../emulator/host/host.js';
import { boot } from '../../../emulator/host/testing/boot.js';
import type { Load, ScaleRow } from '../row.js';

const FUNCTIONS_PER_CARD = 256;
const IOVA = 4 * GiB;
/** The mappings take their memory from this many pages in turn. It is odd, so that no large page can stand in. */
const BUFFER_PAGES = 1021;
const PROBES = 16;

/** Builds and boots a machine of cards with VFs, and has each function write through a new domain of its own. */
function functions(board: string, count: number): Load {
  const devices = Array.from({ length: Math.ceil(count / FUNCTIONS_PER_CARD) }, (_, card) => {
    const vfs = Math.min(FUNCTIONS_PER_CARD, count - card * FUNCTIONS_PER_CARD) - 1;
    return [`root-port,id=port${card}`, `dma-engine,bus=port${card},numvfs=${vfs}`];
  }).flat();
  const pages: Uint8Array[] = [];
  let host: Host;
  return {
    async run() {
      host = boot(devices, { board });
      for (const device of host.devices.filter(({ type }) => type === 'dma-engine')) {
        pages.push(host.attachNewDomain(device).map({ iova: IOVA, size: PAGE_SIZE }).bytes);
        await host.testDevice(device).fill(IOVA, 1 + (pages.length % 255), 64);
      }
      host.checkpoint();
    },
    check() {
      assert.equal(pages.length, count);
      pages.forEach((bytes, index) => assert.equal(bytes[63], 1 + ((index + 1) % 255)));
      assert.deepEqual(host.machine.sanitizer.findings, []);
    },
  };
}

interface Mapper {
  map(request: { iova: number; physical: number; size: number }): unknown;
  unmap(range: { iova: number; size: number }): number | bigint;
}

const MAPPERS = {
  domain: (host: Host, device: TestDevice): Mapper => host.attachNewDomain(device),
  iommufd(host: Host, device: TestDevice): Mapper {
    const iommufd = host.openIommufd();
    const ioas = iommufd.createIoas();
    iommufd.bind(device).attach(ioas);
    return ioas;
  },
};

/** Maps one page at a time, has a device write to some of them, and unmaps all. */
function mappings(board: string, through: keyof typeof MAPPERS, count: number): Load {
  const host = boot(['dma-engine'], { board });
  const device = host.testDevice();
  const mapper = MAPPERS[through](host, device);
  const { physical, bytes } = host.allocate(BUFFER_PAGES * PAGE_SIZE);
  const offsetOf = (page: number): number => (page % BUFFER_PAGES) * PAGE_SIZE;
  const probed = Array.from({ length: PROBES }, (_, index) => Math.floor(((index + 1) * count) / PROBES) - 1);
  let unmapped = 0;
  return {
    async run() {
      for (let page = 0; page < count; page++) {
        mapper.map({ iova: IOVA + page * PAGE_SIZE, physical: physical + offsetOf(page), size: PAGE_SIZE });
      }
      for (const [index, page] of probed.entries()) await device.fill(IOVA + page * PAGE_SIZE + index, 0xa5, 1);
      unmapped = Number(mapper.unmap({ iova: IOVA, size: count * PAGE_SIZE }));
    },
    async check() {
      assert.equal(unmapped, count * PAGE_SIZE);
      probed.forEach((page, index) => assert.equal(bytes[offsetOf(page) + index], 0xa5));
      await assert.rejects(device.fill(IOVA + probed[0] * PAGE_SIZE, 0, 1), { fault: 'translation' });
    },
  };
}

export default ['smmuv3', 'vtd'].flatMap((board): ScaleRow[] => [
  {
    kind: 'scale',
    name: `functions/${board}`,
    work: 'boot with 4,096 functions, and a DMA of each through its own domain',
    size: 4096,
    prepare: (size) => functions(board, size),
  },
  ...(['domain', 'iommufd'] as const).map((through): ScaleRow => ({
    kind: 'scale',
    name: `mappings/${through}/${board}`,
    work: `a million mappings of a page, through ${through === 'domain' ? '`Domain.map`' : 'iommufd'}`,
    size: 1_000_000,
    prepare: (size) => mappings(board, through, size),
  })),
]);
