version: 1
name: vtd
summary: An x86 server with a PCIe root complex behind an Intel VT-d remapping unit
cpu: amd64
ram:
  - { base: 0, size: 512 MiB }
iommus:
  - { id: vtd0, type: vtd, base: 0x84000000 }
pci:
  ecam: 0x80000000
  buses: 64
  window: { base: 0x88000000, size: 128 MiB }
platform:
  window: { base: 0x85000000, size: 16 MiB }
defaultDevices:
  - { id: edu0, type: edu }
linux:
  append: intel_iommu=on
