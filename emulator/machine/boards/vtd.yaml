version: 1
name: vtd
summary: An x86 server with a PCIe root complex behind an Intel VT-d remapping unit
cpu: amd64
ram:
  - { base: 0, size: 512 MiB }
iommus:
  - id: vtd0
    type: vtd
    base: 0x84000000
    rmrrs:
      - { base: 0x10000000, size: 64 KiB, devices: [firmware0] }
pci:
  ecam: 0x80000000
  buses: 64
  window: { base: 0x88000000, size: 128 MiB }
platform:
  window: { base: 0x85000000, size: 16 MiB }
defaultDevices:
  - { id: edu0, type: edu }
  - { id: engine0, type: dma-engine }
  - { id: port0, type: root-port }
  - { id: nvme0, type: nvme, bus: port0 }
  - { id: slot0, type: root-port }
  # Firmware goes on using this one, through the RMRR.
  - { id: firmware0, type: iommu-testdev }
linux:
  append: intel_iommu=on
