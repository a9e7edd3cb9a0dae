version: 1
name: smmuv3
summary: An arm64 server with a PCIe root complex behind an Arm SMMUv3
cpu: arm64
ram:
  - { base: 0x40000000, size: 512 MiB }
iommus:
  - { id: smmu0, type: smmuv3, base: 0x24000000, msiParent: msi0 }
pci:
  ecam: 0x20000000
  buses: 64
  window: { base: 0x28000000, size: 128 MiB }
platform:
  window: { base: 0x25000000, size: 16 MiB }
defaultDevices:
  - { id: edu0, type: edu }
  - { id: engine0, type: dma-engine }
  - { id: nvme0, type: nvme }
  - { id: engine1, type: dma-engine, bus: platform }
linux:
  # Linux offers shared virtual addressing only if the SMMU's addresses are as wide as the CPU's.
  qemuCpu: neoverse-n1
