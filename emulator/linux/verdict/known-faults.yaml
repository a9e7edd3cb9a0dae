# Faults of unmodified Linux that the bundled tests show. docs/known-faults.md describes the format.
version: 1
faults:
  - id: vtd-pasid-domain-not-announced
    account: >-
      In caching mode, no new mapping is announced in a second-stage domain that is attached to PASIDs alone.
      dmar_domain_attach_device() sets the domain's iotlb_sync_map, and intel_iommu_set_dev_pasid() does not.
    place: intel_iommu_set_dev_pasid() in drivers/iommu/intel/iommu.c
    kernels: 6.12.x
    iommu: vtd
    properties: { cachingMode: true }
    tests: ['PASID: each has its own domain, on PCI']
    stack: { function: [intel_iommu_map_pages, __domain_mapping], file: drivers/iommu/intel/iommu.c }
    rule: stale-tlb
    message: has become present with no invalidation since. CAP.CM is set
    count: 2
  - id: smmuv3-stream-table-without-barrier
    account: >-
      A new level 2 stream table is filled and its level 1 descriptor stored with no barrier between, while the SMMU is
      enabled and may read both. Linux 7.3.6 adds a dma_wmb() there.
    place: arm_smmu_write_strtab_l1_desc() in drivers/iommu/arm/arm-smmu-v3/arm-smmu-v3.c
    kernels: 6.12 to 7.3.5
    iommu: smmuv3
    rule: missing-barrier
    message: A write to the L1STD at * lets hardware read the table of STEs at * No barrier stands between them
    stack: { function: [arm_smmu_init_l2_strtab, arm_smmu_probe_device] }
  - id: smmuv3-cd-table-without-barrier
    account: >-
      A new level 2 table of CDs is zeroed and its level 1 descriptor stored with no barrier between, while the stream
      uses the level 1 table. Linux 7.3.6 adds a dma_wmb() there.
    place: arm_smmu_write_cd_l1_desc() in drivers/iommu/arm/arm-smmu-v3/arm-smmu-v3.c
    kernels: 6.12 to 7.3.5
    iommu: smmuv3
    rule: missing-barrier
    message: A write to the L1CD at * lets hardware read the table of CDs at
    stack: { function: arm_smmu_alloc_cd_ptr }
  - id: omap-table-freed-while-linked
    account: >-
      A level 2 table is freed before the level 1 descriptor that points to it is cleared, while the MMU is on. The slab
      allocator stores its free-list pointer into the table, where it may read as a mapping of any page.
    place: iopgtable_clear_entry_all() and iopgtable_clear_entry_core() in drivers/iommu/omap-iommu.c
    kernels: 6.12 to 7.3
    iommu: omap
    rule: break-before-make
    message: The level 2 descriptor at * took another valid value
    stack: { function: kmem_cache_free }
    intermittent: true
  - id: vsmmu-counts-unsent-commands
    account: >-
      When a vIOMMU refuses a command in the middle of a batch, it reports the commands before it as handled. It has
      only converted them, and never sends them to the SMMU, so a guest's invalidations are lost.
    place: arm_vsmmu_cache_invalidate() in drivers/iommu/arm/arm-smmu-v3/arm-smmu-v3-iommufd.c
    kernels: 6.13 or later
    tests: ["iommufd's vIOMMU has run the commands that it counts as handled in a batch that it refuses"]
    failure: counts the command before a refused one as handled, but the SMMU never got it
  - id: iommufd-change-process-leaves-pinned-vm
    account: >-
      Pages that were mapped with CAP_IPC_LOCK count in the pinned_vm of their process, but IOMMU_IOAS_CHANGE_PROCESS
      does not move that count. Their unmap then takes them off the new process, whose count goes below zero.
    place: need_charge_update() in drivers/iommu/iommufd/ioas.c
    kernels: 6.13 or later
    tests: ["iommufd's count of pinned pages goes over from a process that has no limit on them"]
    failure: VmPin is below zero after the unmap of pages that IOMMU_IOAS_CHANGE_PROCESS took over
