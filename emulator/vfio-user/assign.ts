/** `iommulab run --assign`: boots the host stack, and serves some of its devices over vfio-user. */
import { hex } from '../../devices/core/bits.js';
import { InputError, messageOf } from '../../devices/core/errors.js';
import { replaceReadBack } from '../../devices/endpoints/iommu-testdev/iommu-testdev.js';
import type { HostDevice } from '../host/device.js';
import { HostError } from '../host/errno.js';
import { Host } from '../host/host.js';
import type { Domain } from '../host/iommu/domain.js';
import type { Fault } from '../host/iommu/faults.js';
import type { Machine } from '../machine/machine.js';
import { WallClock } from '../machine/wall-clock.js';
import { AssignedDevice } from './assigned-device.js';
import { ClientSpace } from './client-space.js';
import { PhysicalSpace } from './physical-range.js';
import { rateLimited } from './rate-limit.js';
import { serveVfioUser, type VfioUserServer } from './server.js';

/** How many lines of each kind one device may cause at once. */
const BURST = { faults: 1000, problems: 100 };

export interface Assignment {
  /** An id, a PCI address, or `ID.vfN`. */
  readonly device: string;
  readonly socket: string;
}

export interface Assigned {
  readonly host: Host;
  /** Runs the events and the interrupt handlers that are due. */
  settle(): void;
  close(): void;
}

function formatFault({ iommu, device, streamId, fault, reason, iova, write, pasid }: Fault): string {
  const access = write === undefined ? 'an access' : write ? 'a write' : 'a read';
  const place = iova === undefined ? '' : ` at ${hex(iova)}`;
  const source = `${device ?? `stream ${streamId}`}${pasid === undefined ? '' : `, PASID ${pasid}`}`;
  return `${iommu}: ${fault} fault (${reason}): ${access}${place} by ${source}`;
}

/** Each device gets an iommufd context of its own, which holds its group until the end, with or without a client. */
function takeDevice(host: Host, physical: PhysicalSpace, device: HostDevice, settle: () => void): AssignedDevice {
  const { machine } = host;
  // A lab may well want to assign a device on a machine that has interrupt remapping switched off.
  const context = host.openIommufd({ allowUnsafeInterrupts: true });
  host.vfio.detach(device);
  const vfio = host.vfio.open(device, context);
  const ioas = context.createIoas();
  const space = new ClientSpace(machine, physical, ioas, vfio.binding.attach(ioas).domain as Domain);
  const part = machine.part((device.physicalFunction ?? device).id);
  if (!device.physicalFunction) replaceReadBack(part.component, space);
  return new AssignedDevice(vfio, space, { keepState: part.properties.keepState === true, settle });
}

function findAll(host: Host, assignments: readonly Assignment[]): HostDevice[] {
  const devices: HostDevice[] = [];
  for (const { device: name } of assignments) {
    const hint = /\.vf\d+$/.test(name) ? '; numvfs=N on a device enables its VFs, counted from 0' : '';
    const device = explained(name, () => host.device(name), hint);
    const group = explained(name, () => device.group);
    const other = devices.find((each) => each.group === group);
    if (other === device) throw new InputError(`--assign ${name}: ${device.id} is assigned twice`);
    if (other) {
      throw new InputError(
        `--assign ${name}: the IOMMU cannot isolate ${device.id} from ${other.id}, which is assigned too`,
      );
    }
    devices.push(device);
  }
  return devices;
}

function explained<T>(name: string, step: () => T, hint = ''): T {
  try {
    return step();
  } catch (error) {
    if (!(error instanceof HostError)) throw error;
    throw new InputError(`--assign ${name}: ${error.message.slice(`${error.code}: `.length)}${hint}`);
  }
}

/** Resolves once every socket listens. `report` hears of IOMMU faults and of what clients do wrong. */
export async function assignDevices(
  machine: Machine,
  assignments: readonly Assignment[],
  report: (message: string) => void,
): Promise<Assigned> {
  // With ATS on, a client could have its device claim that any physical address is already translated.
  const host = explained(assignments[0].device, () => new Host(machine, { msiWindow: 'high', ats: false }));
  const devices = findAll(host, assignments);
  const faultLogs = new Map(devices.map(({ id }) => [id, rateLimited(report, BURST.faults)]));
  const otherLog = rateLimited(report, BURST.problems);
  host.faults.subscribe((fault) => (faultLogs.get(fault.device ?? '') ?? otherLog)(formatFault(fault)));

  const settle = (): void => {
    wallClock.catchUp();
    try {
      host.services.cpu.service();
    } catch (error) {
      otherLog(`the host stack failed: ${messageOf(error)}`);
    }
  };
  const physical = new PhysicalSpace(machine);
  const backends = devices.map((device) => explained(device.id, () => takeDevice(host, physical, device, settle)));
  const wallClock = new WallClock(machine.clock);

  const servers: VfioUserServer[] = [];
  const close = (): void => {
    for (const server of servers) server.close();
    wallClock.stop();
  };
  try {
    for (const [index, { socket }] of assignments.entries()) {
      const log = rateLimited((problem) => report(`${devices[index].id}: ${problem}`), BURST.problems);
      servers.push(await serveVfioUser(socket, backends[index], { report: log }));
    }
  } catch (error) {
    close();
    throw error;
  }
  return { host, settle, close };
}
