version: 1
name: dra7
summary: The two DSPs of a TI DRA7, each with an MMU for its core and one for its EDMA
cpu: armhf
ram:
  - { base: 0x40000000, size: 512 MiB }
blocks:
  - { id: dsp1-reset, type: gate, base: 0x20006000 }
  - { id: dsp1-clock, type: gate, base: 0x20006004, parent: dsp1-reset }
  - { id: dsp2-reset, type: gate, base: 0x20006008 }
  - { id: dsp2-clock, type: gate, base: 0x2000600c, parent: dsp2-reset }
  - { id: l3-clock, type: gate, base: 0x20006010 }
  - { id: dsp1, type: dsp-system, base: 0x20d00000, clock: dsp1-clock, reset: dsp1-reset }
  - { id: dsp2, type: dsp-system, base: 0x21500000, clock: dsp2-clock, reset: dsp2-reset }
iommus:
  - { id: dsp1-mmu0, type: omap, base: 0x20d01000, dsp: dsp1, instance: 0, companion: ipu1-mmu }
  - { id: dsp1-mmu1, type: omap, base: 0x20d02000, dsp: dsp1, instance: 1, companion: system-mmu1 }
  - { id: dsp2-mmu0, type: omap, base: 0x21501000, dsp: dsp2, instance: 0, companion: ipu2-mmu }
  - { id: dsp2-mmu1, type: omap, base: 0x21502000, dsp: dsp2, instance: 1, companion: system-mmu2 }
  # Linux attaches a master only if its first MMU is one of these, or a DSP's at an address where QEMU has RAM.
  - { id: ipu1-mmu, type: omap, base: 0x22082000, clock: l3-clock, busErrorBack: true }
  - { id: ipu2-mmu, type: omap, base: 0x22182000, clock: l3-clock, busErrorBack: true }
  - { id: system-mmu1, type: omap, base: 0x2281c000, clock: l3-clock }
  - { id: system-mmu2, type: omap, base: 0x2281e000, clock: l3-clock }
platform:
  window: { base: 0x25000000, size: 32 MiB }
defaultDevices:
  - { id: engine0, type: dma-engine, iommu: dsp1-mmu0 }
  - { id: engine1, type: dma-engine, iommu: dsp2-mmu1 }
linux:
  variants:
    - name: enable bits clear after reset
      set: { dsp1.mmusEnabled: false, dsp2.mmusEnabled: false }
    - name: no reset at a suspend, two CPUs
      cpus: 2
      set: { dsp1-clock.parent: none, dsp2-clock.parent: none }
    - name: bus errors in place of stalls, no caching
      caches: 'off'
      set: { dsp1-mmu0.busErrorBack: true, dsp2-mmu1.busErrorBack: true }
