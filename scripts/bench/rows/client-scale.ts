/** What a vfio-user client with much memory, or many mappings, costs a real `run` process. */
import assert from 'node:assert/strict';
import { readSync } from 'node:fs';
import { GiB, MiB, PAGE_SIZE } from '../../../devices/core/bits.js';
import { TESTDEV, TESTDEV_PATTERN } from '../../../devices/endpoints/iommu-testdev/registers.js';
import { startRun } from '../../../emulator/util/testing/run.js';
import {
  frame,
  mapPayload,
  memoryFile,
  pack,
  RawClient,
  unmapPayload,
  readPayload,
  writePayload,
} from '../../../emulator/vfio-user/testing.js';
import { Command, HeaderFlag, LIMITS } from '../../../emulator/vfio-user/wire.js';
import type { Load, ScaleRow } from '../row.js';

const BASE = 4 * GiB;
const { noReply } = HeaderFlag;

function dma(iova: number): Buffer {
  const [address, arm] = [pack(BigInt(iova)), pack(1)];
  const write = (offset: number, data: Buffer): Buffer =>
    frame(Command.REGION_WRITE, writePayload(0, offset, data), noReply);
  return Buffer.concat([
    write(TESTDEV.iovaLow, pack(address, 4)),
    write(TESTDEV.physicalLow, address),
    write(TESTDEV.doorbell, arm),
    frame(Command.REGION_READ, readPayload(0, TESTDEV.trigger, 4), noReply),
  ]);
}

/** Maps `count` pieces of one file, has the device write to every `stride` bytes of it, and unmaps, oldest first. */
async function prepare(count: number, piece: number, stride: number): Promise<Load> {
  const run = await startRun('smmuv3', '--device', 'iommu-testdev,id=device', '--assign', 'device=socket');
  const client = await RawClient.negotiate(run.path('socket'));
  const fd = memoryFile(count * piece);
  const offsets = (step: number): number[] =>
    Array.from({ length: Math.floor((count * piece) / step) }, (_, i) => i * step);
  const maps = offsets(piece).map((at) => frame(Command.DMA_MAP, mapPayload(BASE + at, piece, 3, at), noReply));
  const unmaps = offsets(piece).map((at) => frame(Command.DMA_UNMAP, unmapPayload(BASE + at, piece), noReply));
  const rest = Buffer.concat([...offsets(stride).map((at) => dma(BASE + at)), ...unmaps]);
  return {
    pid: run.pid,
    async run() {
      for (const map of maps) await client.send(map, [fd]);
      await client.send(rest);
      await client.call(Command.REGION_READ, readPayload(0, TESTDEV.result, 4));
    },
    check() {
      const word = Buffer.alloc(4);
      for (const at of offsets(stride)) {
        readSync(fd, word, 0, word.length, at);
        assert.equal(word.readUInt32LE(), TESTDEV_PATTERN);
      }
    },
    // A refused command would have been reported.
    close: run.stop,
  };
}

export default [
  {
    kind: 'scale',
    name: 'vfio-user/sparse',
    work: 'a client with 64 GiB of sparse memory',
    size: 1024,
    prepare: (size) => prepare(size, 64 * MiB, 4 * MiB),
  },
  {
    kind: 'scale',
    name: 'vfio-user/mappings',
    work: 'a client with 65,535 mappings',
    size: LIMITS.mappings,
    prepare: (size) => prepare(size, PAGE_SIZE, 16 * PAGE_SIZE),
  },
] satisfies ScaleRow[];
