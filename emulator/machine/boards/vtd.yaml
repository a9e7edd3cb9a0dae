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
    - { id: pci-bridged2, type: iommu-testdev, bus: pci-bridge, addr: 2 }
    - { id: pci-quirk-owner, type: iommu-testdev, addr: '1f.0', express: true, acs: true }
    - { id: pci-quirk, type: iommu-testdev, addr: '1f.1', express: true, acs: true, quirk: dma-function-0 }
  variants:
    - name: scalable mode, strict, two CPUs
      append: intel_iommu=sm_on iommu.strict=1
      set: { vtd0.enhancedRootPointers: false, vtd0.domainIds: 64 }
      caches: hoard
      cpus: 2
    - name: legacy mode, lazy
      append: intel_iommu=sm_off iommu.strict=0
      set: { vtd0.enhancedRootPointers: false, vtd0.x2apic: false, vtd0.faultRecords: 1 }
      caches: lazy
    - name: scalable caching mode, 57 bits
      append: intel_iommu=sm_on
      set: { vtd0.cachingMode: true, vtd0.addressBits: 57, vtd0.maxAddressMask: 9, vtd0.coherent: false }
      caches: hoard
    - name: legacy caching mode, invalidation by registers
      append: intel_iommu=sm_off vfio_iommu_type1.allow_unsafe_interrupts=1 iommufd.allow_unsafe_interrupts=1
      set: { vtd0.cachingMode: true, vtd0.queuedInvalidation: false, vtd0.coherent: false }
