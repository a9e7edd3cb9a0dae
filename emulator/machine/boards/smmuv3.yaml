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
  # The SMMU's wake-up events do not reach QEMU's CPU, so only the timer's event stream ends the driver's WFE.
  append: clocksource.arm_arch_timer.evtstrm=1
  variants:
    - name: MMU-600, strict, hoarding caches
      set: { smmu0.preset: mmu-600 }
      append: iommu.strict=1
      caches: hoard
    - name: lazy flushing and caches, two CPUs
      append: iommu.strict=0
      caches: lazy
      cpus: 2
    - name: range invalidation, strict, two CPUs at EL2
      append: iommu.strict=1
      cpus: 2
      el2: true
    - name: stage 2 only, a linear table, wired interrupts
      set: { smmu0.stage1: false, smmu0.twoLevelStreams: false, smmu0.sidBits: 14, smmu0.msi: false, smmu0.vmidBits: 8 }
    - name: HiSilicon, pass-through
      set: { smmu0.preset: hisilicon, smmu0.asidBits: 8 }
      append: iommu.passthrough=1
    # Linux gives such an SMMU neither VFIO nor SVA.
    - name: not coherent, two CPUs
      set: { smmu0.coherent: false }
      cpus: 2
  extraDevices:
    - { id: pci-port, type: root-port }
    - { id: pci-card, type: iommu-testdev, bus: pci-port, express: true }
    - { id: pci-open-port, type: root-port, acs: false, hotplug: false }
    - { id: pci-open-card, type: iommu-testdev, bus: pci-open-port, express: true }
    - { id: pci-slot, type: root-port }
    - { id: pci-switch-root, type: root-port, hotplug: false }
    - { id: pci-switch, type: switch, bus: pci-switch-root }
    - { id: pci-switch-port, type: switch-port, bus: pci-switch, hotplug: false }
    - { id: pci-switched, type: iommu-testdev, bus: pci-switch-port, express: true }
    - { id: pci-switch-port2, type: switch-port, bus: pci-switch, hotplug: false }
    - { id: pci-switched2, type: iommu-testdev, bus: pci-switch-port2, express: true }
    - { id: pci-twin0, type: iommu-testdev, addr: '1d.0' }
    - { id: pci-twin1, type: iommu-testdev, addr: '1d.1' }
    - { id: pci-acs0, type: iommu-testdev, addr: '1e.0', express: true, acs: true }
    - { id: pci-acs1, type: iommu-testdev, addr: '1e.1', express: true, acs: true }
    - { id: pci-pf-port, type: root-port, hotplug: false }
    - { id: pci-pf, type: dma-engine, bus: pci-pf-port, totalvfs: 3, vfStride: 150 }
    - { id: pci-bridge, type: pci-bridge }
    - { id: pci-bridged, type: iommu-testdev, bus: pci-bridge, addr: 1 }
    - { id: pci-quirk, type: iommu-testdev, quirk: dma-function-1 }
