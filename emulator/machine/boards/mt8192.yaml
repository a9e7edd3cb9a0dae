version: 1
name: mt8192
summary: The multimedia side of a MediaTek MT8192, whose M4U has 34-bit IOVAs
cpu: arm64
ram:
  - { base: 0x40000000, size: 512 MiB }
blocks:
  # As on the chip, the M4U is in the power domain of its masters, and loses its state at each runtime suspend.
  - { id: mm-power, type: gate, base: 0x20006008 }
  - { id: m4u-clock, type: gate, base: 0x20006004, parent: mm-power }
  - { id: smi-clock, type: gate, base: 0x2000600c, parent: mm-power }
  - { id: disk-switch, type: gate, base: 0x20006010, open: false }
  - { id: smi0, type: smi-common, base: 0x21022000, soc: mt8192, clock: smi-clock, power: mm-power }
  - { id: larb0, type: smi-larb, base: 0x21000000, index: 0, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb1, type: smi-larb, base: 0x21001000, index: 1, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb2, type: smi-larb, base: 0x21002000, index: 2, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb4, type: smi-larb, base: 0x21004000, index: 4, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb5, type: smi-larb, base: 0x21005000, index: 5, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb7, type: smi-larb, base: 0x21007000, index: 7, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb9, type: smi-larb, base: 0x21009000, index: 9, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb11, type: smi-larb, base: 0x2100b000, index: 11, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb13, type: smi-larb, base: 0x2100d000, index: 13, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb14, type: smi-larb, base: 0x2100e000, index: 14, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb16, type: smi-larb, base: 0x21010000, index: 16, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb17, type: smi-larb, base: 0x21011000, index: 17, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb18, type: smi-larb, base: 0x21012000, index: 18, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb19, type: smi-larb, base: 0x21013000, index: 19, common: smi0, clock: smi-clock, power: mm-power }
  - { id: larb20, type: smi-larb, base: 0x21014000, index: 20, common: smi0, clock: smi-clock, power: mm-power }
iommus:
  - id: m4u0
    type: m4u
    base: 0x20205000
    soc: mt8192
    larbs:
      [larb0, larb1, larb2, larb4, larb5, larb7, larb9, larb11, larb13, larb14, larb16, larb17, larb18, larb19, larb20]
    clock: m4u-clock
    power: mm-power
platform:
  window: { base: 0x25000000, size: 32 MiB }
defaultDevices:
  # Linux gives these the second, the third and the first 4 GiB, and sends the first two through MMU1.
  - { id: engine0, type: dma-engine, larb: 5, port: 3 }
  - { id: engine1, type: dma-engine, larb: 19, port: 5 }
  - { id: engine2, type: dma-engine, larb: 0, port: 1 }
linux:
  modules: [mtk-smi, mtk_iommu]
  extraDevices:
    - { id: disk, type: virtio-blk, larb: 7, port: 1, appearsWith: disk-switch }
  variants:
    - { name: hoarding caches, caches: hoard }
    - name: power kept through each suspend, lazy caches
      caches: lazy
      set: { m4u-clock.parent: none, smi-clock.parent: none }
    - { name: two CPUs and deferred flushing, cpus: 2, append: iommu.strict=0 }
