import { test } from 'vitest';
import { expectPassed, runLinux } from '../../linux/testing/command.js';

const TESTS = [
  'Linux finds every PCI device where describe says, and places all its BARs',
  'lspci decodes every function without complaint',
  'a device behind a root port with ACS has a group to itself',
  'a device behind a switch with ACS has a group to itself',
  'a device shares its group with a root port that has no ACS',
  'devices behind a PCI bridge share its group',
  'the functions of a device without ACS share a group',
  'a function with ACS has a group to itself',
  "a function whose DMA has another's requester ID is grouped and mapped by that ID",
  "DMA from behind a PCI bridge is translated by the bridge's requester ID",
  'without ACS, DMA between two functions goes round the IOMMU',
  'with ACS, DMA between two functions goes to the IOMMU',
  'with ACS, DMA across a switch goes to the IOMMU',
  "a hot-plugged device does DMA, and leaves when the slot's button is pressed",
  'a device that is pulled out while VFIO has it is let go, and its slot works again',
  'VFs appear past function 7 and on a further bus, each with its own group and reset',
  'a function level reset works through sysfs',
  'a reset by way of D3hot works through sysfs',
  'a secondary bus reset works through sysfs',
  "AER brings a device's errors through a switch to Linux, and to VFIO's error interrupt",
];

test('Linux drives the PCI fabric of smmuv3', async () => {
  expectPassed(await runLinux(['smmuv3', '--test', 'pci/']), TESTS);
});

test("Linux drives that of vtd, in legacy mode, where it programs a PCI bridge's requester ID", async () => {
  expectPassed(await runLinux(['vtd', '--test', 'pci/', '--append', 'intel_iommu=sm_off']), TESTS);
});
