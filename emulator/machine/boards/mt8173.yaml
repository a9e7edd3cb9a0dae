version: 1
name: mt8173
summary: The multimedia side of a MediaTek MT8173, with six local arbiters behind an M4U
cpu: arm64
ram:
  - { base: 0x40000000, size: 512 MiB }
blocks:
  - { id: infracfg, type: infracfg, base: 0x20001000 }
  - { id: m4u-power, type: gate, base: 0x20006000 }
  # As on the chip, a runtime suspend stops the M4U's clock and leaves its TLBs as they are.
  - { id: m4u-clock, type: gate, base: 0x20006004 }
  - { id: mm-power, type: gate, base: 0x20006008 }
  - { id: smi-clock, type: gate, base: 0x2000600c, parent: mm-power }
  - { id: disk-switch, type: gate, base: 0x20006010, open: false }
  - { id: smi0, type: smi-common, base: 0x21022000, soc: mt8173, clock: smi-clock, power: mm-power }
  - { id: larb0, type: smi-larb, base: 0x21000000, index: 0, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb1, type: smi-larb, base: 0x21001000, index: 1, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb2, type: smi-larb, base: 0x21002000, index: 2, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb3, type: smi-larb, base: 0x21003000, index: 3, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb4, type: smi-larb, base: 0x21004000, index: 4, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb5, type: smi-larb, base: 0x21005000, index: 5, common: smi0, clock: smi-clock, power: mm-power }
iommus:
  - id: m4u0
    type: m4u
    base: 0x20205000
    soc: mt8173
    larbs: [larb0, larb1, larb2, larb3, larb4, larb5]
    infracfg: infracfg
    clock: m4u-clock
    power: m4u-power
platform:
  window: { base: 0x25000000, size: 32 MiB }
defaultDevices:
  - { id: engine0, type: dma-engine, larb: 1, port: 3 }
  - { id: engine1, type: dma-engine, larb: 4, port: 5 }
linux:
  modules: [mtk-smi, mtk_iommu]
  extraDevices:
    - { id: disk, type: virtio-blk, larb: 2, port: 1, appearsWith: disk-switch }
  variants:
    - { name: hoarding caches, caches: hoard }
    - name: 4GB mode, power lost at each suspend, lazy caches
      caches: lazy
      set: { infracfg.fourGigabyteMode: true, m4u-clock.parent: m4u-power }
    - { name: two CPUs and deferred flushing, cpus: 2, append: iommu.strict=0 }
