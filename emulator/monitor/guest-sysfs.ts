/** The shell commands with which the monitor reads and writes a guest's sysfs, and what their output means. */
import type { Machine } from '../machine/machine.js';
import { pciName } from '../machine/platform/platform.js';
import type { Software } from '../machine/topology.js';
import type { Device, Group } from './protocol.js';

/** What the commands below load if they need it. */
export const GUEST_MODULES = ['vfio_pci', 'vfio_platform', 'pci_pf_stub'];

/** Drivers that leave a group's DMA to others (`driver_managed_dma`), and do not open it for a user. */
const NO_OWNER = /^(pcieport|pci-stub)$/;

/** Patterns alone: a process for each device would take seconds with a thousand VFs. */
export const SURVEY = `cd /sys/bus; echo pci/drivers/*/*:*:*.? platform/drivers/*/*.*
cd /sys/kernel/iommu_groups 2>/dev/null || exit 0
echo */devices/*; /bin/busybox grep -Hs . */type; true`;

const PRELUDE = `fail() { echo "$*"; exit 1; }
put() { said=$(echo "$2" 2>&1 >"$1") || fail "the guest's kernel answers a write to \${1##*/} with:\${said##*:}"; }
load() { [ -e "$d/subsystem/drivers/$1" ] || /bin/busybox modprobe -q "$1" || fail "the guest's kernel has no $1"; }
driver() { [ ! -e "$d/driver" ] || (cd -P "$d/driver"; echo "\${PWD##*/}"); }
rebind() {
  put "$d/driver_override" "$1"
  [ ! -e "$d/driver" ] || put "$d/driver/unbind" "\${d##*/}"
  put "$d/subsystem/drivers_probe" "\${d##*/}"
}`;

/** A PCI function's name in sysfs, or what comes before the dot in a platform device's. */
function keyOf(machine: Machine, { bdf, base = '' }: Device): string {
  return bdf === undefined ? base.slice('0x'.length) : pciName(machine.platform.pciSegment, bdf);
}

function keyOfName(name: string): string {
  return name.includes(':') ? name : name.split('.')[0];
}

function onDevice(machine: Machine, device: Device, commands: string): string {
  const key = keyOf(machine, device);
  const path = device.bdf === undefined ? `platform/devices/${key}.*` : `pci/devices/${key}`;
  return `${PRELUDE}\nd=$(echo /sys/bus/${path}); [ -e "$d" ] || fail "the guest does not have it"\n${commands}`;
}

export const COMMANDS = {
  /** Linux takes a number of VFs only from a driver, and goes from one number to another through 0. */
  vfs: (machine: Machine, device: Device, count: number): string =>
    onDevice(
      machine,
      device,
      `read -r now 2>/dev/null <"$d/sriov_numvfs" || fail "the guest's kernel offers no VFs for it"
[ "$now" != ${count} ] || exit 0
[ -e "$d/driver" ] || { load pci-pf-stub; rebind pci-pf-stub; }
put "$d/sriov_numvfs" 0; put "$d/sriov_numvfs" ${count}`,
    ),

  detach(machine: Machine, device: Device): string {
    const vfio = device.bdf === undefined ? 'vfio-platform' : 'vfio-pci';
    return onDevice(
      machine,
      device,
      `was=$(driver); [ "$was" != ${vfio} ] || exit 0
load ${vfio}; rebind ${vfio}
[ "$(driver)" = ${vfio} ] || { rebind "$was"; put "$d/driver_override" ''; fail "${vfio} would not take it"; }`,
    );
  },

  reattach: (machine: Machine, device: Device): string =>
    onDevice(machine, device, `case "$(driver)" in vfio*) rebind '' ;; *) fail "it is not detached" ;; esac`),

  reset: (machine: Machine, device: Device): string =>
    onDevice(machine, device, `[ -e "$d/reset" ] || fail "the guest's kernel cannot reset it"; put "$d/reset" 1`),
};

/** Reads the output of SURVEY. Devices that are not the machine's are left out, and so are groups of such alone. */
export function parseSurvey(output: string, machine: Machine, known: readonly Device[]): Software {
  const ids = new Map(known.map((device) => [keyOf(machine, device), device.id]));
  const drivers = new Map<string, string>();
  const groups = new Map<number, Group>();
  for (const [, driver, name] of output.matchAll(/\/drivers\/([^/\n]{1,64})\/(\S+)/g)) {
    const id = ids.get(keyOfName(name));
    if (id !== undefined) drivers.set(id, driver);
  }
  for (const [, number, name] of output.matchAll(/\b(\d{1,9})\/devices\/(\S+)/g)) {
    const id = ids.get(keyOfName(name));
    if (id === undefined) continue;
    const group = groups.get(Number(number)) ?? { id: Number(number), devices: [], owner: 'none' };
    const driver = drivers.get(id);
    groups.set(group.id, group);
    group.devices.push(id);
    if (driver === undefined || NO_OWNER.test(driver) || group.owner === 'kernel') continue;
    group.owner = driver.includes('vfio') ? 'user' : 'kernel';
  }
  for (const [, number, type] of output.matchAll(/^(\d{1,9})\/type:(\S{1,32})$/gm)) {
    const group = groups.get(Number(number));
    if (group) group.domain = type;
  }
  return { drivers, groups: [...groups.values()].sort((a, b) => a.id - b.id) };
}
