version: 1
name: stamper-board
cpu: arm64
modules: [./stamper.ts]
ram:
  - { base: 0x4000_0000, size: 256 MiB }
iommus:
  - { id: smmu0, type: smmuv3, base: 0x2400_0000 }
pci:
  ecam: 0x2000_0000
  buses: 16
  window: { base: 0x2800_0000, size: 64 MiB }
devices:
  - { id: stamper0, type: stamper, text: through the SMMU }
