/** A device that does DMA when a test tells it to, and turns the IOMMU's fault report into a rejection. */
import { hex, type Wide } from '../../../devices/core/bits.js';
import type { HostDevice } from '../device.js';
import type { FaultKind } from '../drivers/driver.js';
import { HostError } from '../errno.js';
import type { Fault } from '../iommu/faults.js';
import type { Group } from '../iommu/group.js';
import { wide } from '../iommu/iova.js';
import type { Services } from '../services.js';
import type { DeviceInterrupts, DmaOptions, DmaTester, EndpointDriver, InterruptKind } from './endpoint.js';

const MAX_LENGTH = 2 ** 32 - 1;

/** A transfer failed. The fields are those of the first fault that the IOMMU's driver reported for it. */
export class DmaError extends Error {
  override readonly name = 'DmaError';
  /** `unreported`: the device saw its transfer fail, and the IOMMU recorded nothing. */
  readonly fault: FaultKind | 'unreported';
  readonly reason: string | undefined;
  readonly iova: bigint | undefined;
  readonly write: boolean | undefined;
  readonly pasid: number | undefined;
  readonly details: NonNullable<Fault['details']>;

  constructor(
    readonly device: string,
    report: Fault | undefined,
  ) {
    const where = report?.iova === undefined ? '' : ` at ${hex(report.iova)}`;
    super(
      report
        ? `the DMA of ${device} met a ${report.fault} fault${where} (${report.iommu}: ${report.reason})`
        : `the DMA of ${device} failed, and no IOMMU reported a fault`,
    );
    this.fault = report?.fault ?? 'unreported';
    this.reason = report?.reason;
    this.iova = report?.iova;
    this.write = report?.write;
    this.pasid = report?.pasid;
    this.details = report?.details ?? {};
  }
}

/** Its transfers run one after the other. Each rejects with a DmaError if it fails. */
export class TestDevice {
  private readonly tester: DmaTester;
  private running: Promise<unknown> | undefined;
  private firstFault: Fault | undefined;

  /** @internal Use `host.testDevice`. */
  constructor(
    private readonly services: Services,
    /** The same device, for drivers, resets and registers. */
    readonly endpoint: HostDevice,
    createTester: NonNullable<EndpointDriver['tester']>,
  ) {
    endpoint.enable();
    this.tester = createTester(endpoint, () => this.pollFault() !== undefined);
  }

  get id(): string {
    return this.endpoint.id;
  }

  get group(): Group {
    return this.endpoint.group;
  }

  async fill(iova: Wide, byte: number, length: number, options: DmaOptions = {}): Promise<void> {
    const fill = this.operation('fill');
    await this.run(length, () => fill(wide(iova, 'the IOVA'), byte, length, options));
  }

  async copy(source: Wide, destination: Wide, length: number, options: DmaOptions = {}): Promise<void> {
    const copy = this.operation('copy');
    await this.run(length, () =>
      copy(wide(source, 'the source'), wide(destination, 'the destination'), length, options),
    );
  }

  /** The CRC-32 of a range, as `node:zlib` computes it. It only reads. */
  async checksum(iova: Wide, length: number, options: DmaOptions = {}): Promise<number> {
    const checksum = this.operation('checksum');
    return this.run(length, () => checksum(wide(iova, 'the IOVA'), length, options));
  }

  /** For `iommu-testdev`: writes its pattern, and fails unless that has arrived at `physical`. */
  async writePattern(iova: Wide, length: number, physical: Wide): Promise<void> {
    const write = this.operation('writePattern');
    await this.run(length, () => write(wide(iova, 'the IOVA'), length, wide(physical, 'the physical address')));
  }

  /** Calls the handler for each interrupt that `raiseInterrupt` causes, and acknowledges it. */
  onInterrupt(handler: () => void, kind?: InterruptKind): DeviceInterrupts {
    const acknowledge = this.operation('acknowledge');
    return this.endpoint.requestInterrupts({ kind }, () => {
      acknowledge();
      handler();
    });
  }

  /** When it returns, the handler has run, unless the interrupt is masked or was lost. */
  raiseInterrupt(): void {
    this.operation('raiseInterrupt')();
    this.services.cpu.run(0);
  }

  private operation<Name extends keyof DmaTester>(name: Name): NonNullable<DmaTester[Name]> {
    const operation = this.tester[name];
    if (operation) return operation;
    throw new HostError('EOPNOTSUPP', `${this.id} (${this.endpoint.type}) has no ${name}; a dma-engine or edu may`);
  }

  private run<T>(length: number, start: () => Promise<T | false>): Promise<T> {
    if (!Number.isInteger(length) || length < 1 || length > MAX_LENGTH) {
      throw new HostError('EINVAL', `the length must be from 1 to ${MAX_LENGTH}, not ${length}`);
    }
    const next = (): Promise<T> => this.watch(start);
    const result = this.running ? this.running.then(next) : next();
    const settle = (): void => {
      if (this.running === settled) this.running = undefined;
    };
    const settled = result.then(settle, settle);
    this.running = settled;
    return result;
  }

  private async watch<T>(start: () => Promise<T | false>): Promise<T> {
    if (!this.endpoint.present) throw new HostError('ENODEV', `${this.id} has left the machine`);
    const { member } = this.endpoint;
    this.pollFault();
    this.firstFault = undefined;
    const subscription = this.services.faults.subscribe((fault) => {
      const isOurs = fault.device === this.id || member?.master.streamIds.includes(fault.streamId ?? -1);
      if (isOurs && fault.iommu === member?.unit.id) this.firstFault ??= fault;
    });
    try {
      const result = await start();
      const fault = this.pollFault();
      if (fault || result === false) throw new DmaError(this.id, fault);
      return result;
    } finally {
      subscription.unsubscribe();
    }
  }

  private pollFault(): Fault | undefined {
    this.endpoint.member?.unit.driver.pollFaults();
    return this.firstFault;
  }
}
