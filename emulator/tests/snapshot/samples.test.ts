/** The samples were saved by the first release, in the middle of a DMA. They are never written again. */
import { expect, test } from 'vitest';
import { State } from '../../../devices/core/state.js';
import { loadMachine } from '../../index.js';
import { readRecords } from '../../snapshot/file.js';
import { decodeMessagePack } from '../../util/msgpack.js';
import { packagePath } from '../../util/paths.js';

const PCI_DEVICES = ['engine', 'port', 'pf', 'nvme0', 'iommu-testdev0', 'card'];

test.each([
  ['smmuv3', PCI_DEVICES, 0x4001b000, 20_000],
  ['vtd', PCI_DEVICES, 0x125000, 20_000],
  ['mt8192', ['engine', 'iommu-testdev0', 'virtio-blk0'], 0x40003000, 23_000],
  ['dra7', ['engine', 'iommu-testdev0'], 0x4000d000, 20_000],
])('a version 1 snapshot of %s opens whole, and its DMA goes on', async (board, devices, physical, time) => {
  const path = packagePath(`emulator/snapshot/samples/version-1-${board}.snapshot`);
  const machine = await loadMachine(path);
  const stored = decodeMessagePack(Buffer.concat([...readRecords(path)].flatMap(({ state }) => state ?? [])));
  const plain = (state) => JSON.parse(JSON.stringify(state, (_, v) => (v?.type === 'Buffer' ? { ...v.data } : v)));
  expect(plain(State.save(machine))).toMatchObject(plain(stored));
  expect(machine.describe().devices.map(({ id }) => id)).toEqual(devices);

  const { outcome, caches } = machine.explain({ device: 'engine', address: 0x11000, write: true });
  expect(Number(outcome.physical)).toBe(physical);
  expect(caches).not.toEqual([]);
  const events = [];
  machine.trace.events.subscribe((event) => events.push(event));
  expect(machine.memory.read(physical, 1)).toBe(0xab);
  machine.clock.advance(1e6);
  expect(events).toMatchObject([{ kind: 'dma', source: 'engine', time, length: 64, status: 'done' }]);
  expect([...machine.memory.readBytes(physical + 63, 2)]).toEqual([0xcd, 0xab]);
});
