/** Device management: taking devices from their drivers, resetting them, and opening them for a user. */
import { EMPTY, filter } from 'rxjs';
import type { Wide } from '../../../devices/core/bits.js';
import { HEADER_SIZE } from '../../../devices/pci/registers/index.js';
import type { Machine } from '../../machine/machine.js';
import type { DeviceList } from '../device-list.js';
import type { DeviceDriver, DeviceRef, HostDevice } from '../device.js';
import { HostError } from '../errno.js';
import type { Iommufd } from '../iommufd/context.js';
import { PciDevice } from '../pci/device.js';
import type { ResetMethod } from '../pci/reset.js';
import { PlatformDevice } from '../platform-device.js';
import { checkRange } from './access.js';
import { configSizeOf, readConfig } from './config-space.js';
import { type DeviceForm, VfioDevice } from './device.js';
import { PciForm } from './pci.js';
import { PlatformResets } from './platform-resets.js';
import { PlatformForm } from './platform.js';
import { RawDevice } from './raw.js';

/** `vfio` lets a user open the device. `stub` only keeps other drivers off it. */
export type StubName = 'vfio' | 'stub';

export class Vfio {
  /** Each built-in platform device starts with a handler, which pulls its reset line. */
  readonly platformResets = new PlatformResets();
  private readonly stubs: ReadonlyMap<string, DeviceDriver>;
  private readonly opened = new Map<HostDevice, VfioDevice>();
  /** The driver that a detached device had. */
  private readonly previous = new WeakMap<HostDevice, DeviceDriver | undefined>();

  /** @internal Use `host.vfio`. */
  constructor(
    private readonly machine: Machine,
    private readonly devices: DeviceList,
  ) {
    const remove = (device: HostDevice): void => {
      this.previous.delete(device);
      this.opened.get(device)?.request();
      this.opened.get(device)?.close();
    };
    this.stubs = new Map(['vfio', 'stub'].map((name) => [name, { name, managesDma: true, remove }]));
    for (const device of devices.all) {
      if (!(device instanceof PlatformDevice) || !machine.part(device.id).platform?.component.reset) continue;
      const compatible = device.compatible.at(0);
      if (compatible === undefined || this.platformResets.has(compatible)) continue;
      this.platformResets.register(compatible, ({ id }) => machine.part(id).platform?.component.reset?.());
    }
  }

  /** Unbinds a device's driver, if it has one, and binds a stub. EBUSY while it is open under another stub. */
  detach(ref: DeviceRef, stub: StubName = 'vfio'): void {
    const device = this.devices.get(ref);
    const driver = this.stubs.get(stub);
    if (!driver) throw new HostError('ENOENT', `there is no stub driver "${stub}"; there are vfio and stub`);
    if (device.driver === driver) return;
    checkIsEndpoint(device);
    this.checkNotOpen(device);
    const previous = this.previous.has(device) ? this.previous.get(device) : device.driver;
    device.unbindDriver();
    device.bindDriver(driver);
    this.previous.set(device, previous);
  }

  /** Gives a detached device back to the driver that it had. EBUSY while it is open, or a user has its group. */
  reattach(ref: DeviceRef): void {
    const device = this.devices.get(ref);
    if (!this.previous.has(device)) throw new HostError('EINVAL', `${device.id} is not detached`);
    this.checkNotOpen(device);
    const driver = this.previous.get(device);
    if (driver && !driver.managesDma) device.member?.group.admitKernelDriver(device);
    device.unbindDriver();
    if (driver) device.bindDriver(driver);
  }

  /**
   * Resets a device that no user has, and restores its configuration. A PCI function takes the best method unless one
   * is named. EBUSY, with the name of the device, if the reset would hit one that has another owner.
   */
  reset(ref: DeviceRef, method?: ResetMethod): void {
    const device = this.devices.get(ref);
    if (device.member?.group.owner === 'user') throw new HostError('EBUSY', `${device.id} belongs to a user`);
    if (device instanceof PciDevice) return device.reset(method);
    if (method !== undefined) throw new HostError('ENOTTY', `${device.id} cannot be reset by ${method}`);
    const reset = this.platformResets.hold(device as PlatformDevice);
    try {
      reset.run();
    } finally {
      reset.release();
    }
  }

  /** Configuration space as sysfs shows it: the read ends early at its end, or without privilege after the header. */
  readConfig(ref: DeviceRef, offset: number, length: number, { privileged = false } = {}): Uint8Array {
    const device = this.devices.get(ref);
    if (!(device instanceof PciDevice)) throw new HostError('ENOTTY', `${device.id} is not a PCI function`);
    checkRange('configuration space', Infinity, offset, length);
    const end = Math.min(offset + length, privileged ? configSizeOf(device.pci) : HEADER_SIZE);
    const data = Buffer.alloc(Math.max(0, end - offset));
    readConfig(device.pci, offset, data);
    return data;
  }

  /**
   * Binds a device to a user's context, resets it, and opens it. It must have no driver, or be detached to `vfio`.
   * If this fails, nothing is held.
   */
  open(ref: DeviceRef, context: Iommufd, cookie: Wide = 0): VfioDevice {
    const device = this.devices.get(ref);
    const { driver } = device;
    checkIsEndpoint(device);
    if (this.opened.has(device)) throw new HostError('EBUSY', `${device.id} is open already`);
    if (driver && driver !== this.stubs.get('vfio'))
      throw new HostError('EBUSY', `${device.id} is bound to ${driver.name}`);
    if (device instanceof PciDevice && device.virtualFunctions.length > 0) {
      throw new HostError('EBUSY', `${device.id} has virtual functions, which its user could disturb`);
    }
    const binding = context.bind(device, cookie);
    let form: DeviceForm;
    try {
      form = this.formOf(device);
    } catch (error) {
      binding.unbind();
      throw error;
    }
    if (!driver) this.detach(device);
    const opened = new VfioDevice(binding, form, () => {
      this.opened.delete(device);
      if (!driver && this.previous.has(device)) this.reattach(device);
    });
    this.opened.set(device, opened);
    return opened;
  }

  /** Takes a device that has no driver, and turns on its memory decoding and bus mastering. */
  openRaw(ref: DeviceRef): RawDevice {
    return new RawDevice(this.devices.get(ref));
  }

  private formOf(device: HostDevice): DeviceForm {
    if (!(device instanceof PciDevice)) return new PlatformForm(device as PlatformDevice, this.platformResets);
    const errors = this.machine.pci?.errors ?? EMPTY;
    return new PciForm(
      device,
      errors.pipe(filter(({ id, severity }) => id === device.id && severity !== 'correctable')),
    );
  }

  /** Linux would wait for the user to let go. Like Linux, this asks it to. */
  private checkNotOpen(device: HostDevice): void {
    this.opened.get(device)?.request();
    if (this.opened.has(device)) throw new HostError('EBUSY', `${device.id} is open`);
  }
}

function checkIsEndpoint(device: HostDevice): void {
  if (device instanceof PciDevice && device.pci.isBridge) throw new HostError('EINVAL', `${device.id} is a bridge`);
}
