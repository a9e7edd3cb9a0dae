/** For differential tests: our machine over qtest, as QEMU's is, and the two test devices that both have. */
import { MiB } from '../../../devices/core/bits.js';
import { MILLISECOND } from '../../../devices/core/clock.js';
import { TESTDEV } from '../../../devices/endpoints/iommu-testdev/registers.js';
import { RegisterWindow, type HostBus } from '../../host/bus.js';
import { startTransfer } from '../../host/endpoints/edu.js';
import { triggerPattern } from '../../host/endpoints/iommu-testdev.js';
import { QtestClient } from '../../qtest/testing/client.js';
import { startRun } from '../../util/testing/run.js';

export const TESTDEV_SLOT = 4;
export const EDU_SLOT = 5;

/** The `--device` values for us, which are also the `-device` values for QEMU. */
export const PEER_DEVICES = [`iommu-testdev,addr=${TESTDEV_SLOT}`, `edu,addr=${EDU_SLOT},dma_mask=0xffffffffffffffff`];

const CONFIG = { command: 0x04, bar0: 0x10 };
const MEMORY_AND_BUS_MASTER = 6;
const EDU_DELAY = 100 * MILLISECOND;

/** Starts `iommulab run` with these arguments, and connects to it. */
export async function startQtestMachine(args: readonly string[]): Promise<{ bus: QtestClient; close(): void }> {
  const run = await startRun(...args, '--qtest', 'qtest');
  const bus = new QtestClient(run.path('qtest'));
  const close = (): void => {
    bus.close();
    run.close();
  };
  return { bus, close };
}

export class PeerDevices {
  private readonly testdev: number;
  private readonly edu: number;

  /** @param window 2 MiB of PCI memory space for the BARs. */
  constructor(
    private readonly bus: HostBus,
    window: number,
    writeConfig: (slot: number, offset: number, value: number) => void,
  ) {
    this.edu = window;
    this.testdev = window + MiB;
    for (const [slot, base] of [
      [EDU_SLOT, this.edu],
      [TESTDEV_SLOT, this.testdev],
    ]) {
      writeConfig(slot, CONFIG.bar0, base);
      writeConfig(slot, CONFIG.command, MEMORY_AND_BUS_MASTER);
    }
  }

  /** `iommu-testdev` writes its pattern, and looks for it at `physical`. Returns its result register. */
  writePattern(iova: bigint, length: number, physical: number): number {
    triggerPattern(new RegisterWindow(this.bus, this.testdev), iova, length, physical);
    return this.bus.read(this.testdev + TESTDEV.result, 4);
  }

  /** `edu` reads into its buffer, or writes from it. */
  transfer(direction: 'read' | 'write', iova: bigint, length: number): void {
    startTransfer(new RegisterWindow(this.bus, this.edu), direction === 'write', iova, length);
    this.bus.delay(EDU_DELAY);
  }
}
