/** Pipelined `iommu-testdev` DMA over qtest: one script, against `iommulab run` and against QEMU's own models. */
import assert from 'node:assert/strict';
import { hex, MiB, PAGE_SIZE } from '../../../devices/core/bits.js';
import { TESTDEV, TESTDEV_RESULT } from '../../../devices/endpoints/iommu-testdev/registers.js';
import { createMachine } from '../../../emulator/machine/create.js';
import { addon, checked, POLL, WOULD_BLOCK } from '../../../emulator/native/addon.js';
import { QtestClient } from '../../../emulator/qtest/testing/client.js';
import { startQtestQemu } from '../../../emulator/tests/testing/qtest-qemu.js';
import { startRun } from '../../../emulator/util/testing/run.js';
import type { Contest, Side, SpeedRow } from '../row.js';
import { type Driver, Script, SLOT, SmmuDriver, VtdDriver } from './qtest-drivers.js';

const PAGES = 16_384;
const DMA_BYTES = 64;
/** Few IOVAs take turns, each time with another page behind them, so an invalidation that is lost shows. */
const CHURNED_PAGES = 64;
/** Odd, so that stepping by it visits every page. */
const STRIDE = 6151;
const TIMEOUT_MS = 60_000;
const DEVICE = `iommu-testdev,addr=${SLOT}`;

/** Where a machine has things. Without `ecam`, configuration goes through ports. */
interface Places {
  readonly iommu: number;
  readonly ram: number;
  readonly window: number;
  readonly ecam?: number;
}

const IOMMUS = {
  smmuv3: {
    Driver: SmmuDriver,
    arch: 'arm64',
    args: ['-M', 'virt,iommu=smmuv3,highmem=off'],
    places: { iommu: 0x0905_0000, ram: 0x4000_0000, window: 0x1000_0000, ecam: 0x3f00_0000 },
  },
  vtd: {
    Driver: VtdDriver,
    arch: 'amd64',
    args: ['-M', 'q35', '-device', 'intel-iommu'],
    places: { iommu: 0xfed9_0000, ram: 0, window: 0xe000_0000 },
  },
} as const;

interface Tools {
  readonly driver: Driver;
  readonly setUp: Script;
  readonly timed: Script;
  physical(index: number): number;
  dma(page: number, physical: number): void;
}

const WORKLOADS = {
  hot: {
    work: 'hot TLB',
    write({ driver, setUp, physical, dma }: Tools): void {
      driver.map(setUp, 1, physical(0));
      for (let i = 0; i < PAGES; i++) dma(1, physical(0));
    },
  },
  pages: {
    work: '16,384 pages',
    write({ driver, setUp, physical, dma }: Tools): void {
      for (let page = 0; page < PAGES; page++) driver.map(setUp, page, physical(page));
      for (let page = 0; page < PAGES; page++) dma(page, physical(page));
    },
  },
  unmap: {
    work: 'map, DMA, unmap and invalidate',
    write({ driver, timed, physical, dma }: Tools): void {
      for (let i = 0; i < PAGES; i++) {
        driver.map(timed, i % CHURNED_PAGES, physical(i));
        dma(i % CHURNED_PAGES, physical(i));
        driver.unmap(timed, i % CHURNED_PAGES);
      }
    },
  },
};

type Workload = (typeof WORKLOADS)[keyof typeof WORKLOADS];

/** Sends all commands ahead, as fast as the server takes them, and throws at the first reply that is wrong. */
function player({ socket }: QtestClient, script: Script): () => void {
  const native = addon();
  const [commands, expected] = [script.commands, script.replies].map((lines) => Buffer.from(lines.join('')));
  const replies = Buffer.alloc(expected.length);
  return () => {
    for (let sent = 0, received = 0; received < replies.length;) {
      const wanted = POLL.in | (sent < commands.length ? POLL.out : 0);
      const ready = checked(native.poll(socket, wanted, TIMEOUT_MS), 'poll');
      assert(ready, 'the server is silent');
      if (ready & POLL.out) sent += Math.max(0, native.send(socket, commands, sent, commands.length, []));
      const count = native.receive(socket, replies, received, replies.length, [], 0);
      if (count === WOULD_BLOCK) continue;
      assert(count > 0, 'the server hung up');
      const end = received + count;
      if (expected.compare(replies, received, end, received, end) !== 0) {
        const lines = replies.toString('latin1', 0, end).split(/(?<=\n)/);
        const wrong = lines.findIndex((line, i) => !script.replies[i].startsWith(line));
        assert.fail(`${script.commands[wrong].trim()} got ${lines[wrong].trim()}`);
      }
      received = end;
    }
  };
}

function side(bus: QtestClient, places: Places, driver: Driver, workload: Workload): Side {
  const { window, ecam } = places;
  const data = places.ram + 64 * MiB;
  const [setUp, timed] = [new Script(), new Script()];
  for (const [offset, value] of [
    [0x10, window],
    [0x04, 6],
  ]) {
    if (ecam === undefined) setUp.add(`outl 0xcf8 ${2 ** 31 + (SLOT << 11) + offset}`);
    setUp.add(ecam === undefined ? `outl 0xcfc ${value}` : `writel ${ecam + (SLOT << 15) + offset} ${value}`);
  }
  setUp.writel(window + TESTDEV.length, DMA_BYTES);
  driver.start(setUp, PAGES);
  workload.write({
    driver,
    setUp,
    timed,
    physical: (index) => data + ((index * STRIDE) % PAGES) * PAGE_SIZE,
    dma(page, physical) {
      timed.writel(window + TESTDEV.iovaLow, page * PAGE_SIZE);
      timed.writel(window + TESTDEV.physicalLow, physical);
      timed.writel(window + TESTDEV.doorbell, 1);
      timed.expect(window + TESTDEV.trigger, 0);
      timed.expect(window + TESTDEV.result, TESTDEV_RESULT.success);
    },
  });
  player(bus, setUp)();
  return {
    before: () => void bus.command(`memset ${hex(data)} ${PAGES * PAGE_SIZE} 0`),
    run: player(bus, timed),
    check: () => assert.notEqual(bus.read(data, 4), 0),
  };
}

async function prepare(board: keyof typeof IOMMUS, workload: Workload): Promise<Contest> {
  const { Driver, arch, args, places: theirs } = IOMMUS[board];
  const qemu = await startQtestQemu(arch, [...args, '-m', '256M', '-device', DEVICE]);
  const run = await startRun(board, '--device', DEVICE, '--qtest', 'socket');
  const machine = createMachine(board);
  const { ram, pci } = machine.description;
  assert(pci);
  const mine = {
    iommu: Number(machine.describe().iommus[0].base),
    ram: ram[0].base,
    window: pci.window.base,
    ecam: pci.ecam,
  };
  const driver = (places: Places): Driver => new Driver(places.iommu, places.ram + 16 * MiB);
  return {
    count: PAGES,
    ours: side(new QtestClient(run.path('socket')), mine, driver(mine), workload),
    peer: side(qemu.bus, theirs, driver(theirs), workload),
    close: run.stop,
  };
}

export default (['smmuv3', 'vtd'] as const).flatMap((board) =>
  Object.entries(WORKLOADS).map(([name, workload]): SpeedRow => ({
    kind: 'speed',
    name: `qtest/${name}/${board}`,
    work: `pipelined DMA over qtest: ${workload.work}`,
    peer: "QEMU's models",
    unit: 'DMA',
    target: { rate: 3 },
    rounds: 5,
    warmUp: 1,
    prepare: () => prepare(board, workload),
  })),
);
