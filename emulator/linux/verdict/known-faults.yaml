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

  - id: iommufd-selftests-do-not-compile
    account: >-
      The iommufd selftests use fields and constants of later kernels, which the headers of their own tree lack. So
      neither program compiles.
    place: _test_cmd_get_hw_info() in tools/testing/selftests/iommu/iommufd_utils.h
    kernels: 6.12.117 to 6.12
    tests: [selftests/iommu/iommufd, selftests/iommu/iommufd_fail_nth]
    failure: "it does not compile: iommufd_utils.h:* 'struct iommu_hw_info' has no member named 'in_data_type'"
  - id: iommufd-change-process-leaves-pinned-vm
    account: >-
      Pages that were mapped with CAP_IPC_LOCK count in the pinned_vm of their process, but IOMMU_IOAS_CHANGE_PROCESS
      does not move that count. Their unmap then takes them off the new process, whose count goes below zero.
    place: need_charge_update() in drivers/iommu/iommufd/ioas.c
    kernels: 6.13 or later
    tests: ["iommufd's count of pinned pages goes over from a process that has no limit on them"]
    failure: VmPin is below zero after the unmap of pages that IOMMU_IOAS_CHANGE_PROCESS took over

  - id: vtd-bridge-alias-has-no-context
    account: >-
      In scalable mode, no context entry is set for the requester ID of a PCIe-to-PCI bridge, so DMA from behind it
      faults. pci_pasid_table_setup() passes over every alias that belongs to another device. Legacy mode sets them all.
    place: pci_pasid_table_setup() in drivers/iommu/intel/pasid.c
    kernels: 6.12 or later
    iommu: vtd
    properties: { scalable: true }
    tests: ["DMA from behind a PCI bridge is translated by the bridge's requester ID"]
    failure: the bridge's requester ID has no scalable-mode context entry

  - id: vtd-nested-domain-loses-ats
    account: >-
      Attaching a nested domain switches the device's ATS off, in device_block_translation(), and nothing switches it on
      again. So the device has no page requests either.
    place: intel_nested_attach_dev() in drivers/iommu/intel/nested.c
    kernels: 6.12.x
    iommu: vtd
    tests: ['VT-d: a device keeps ATS in a nested domain']
    failure: ATS is off after a nested domain was attached

  - id: smmuv3-stall-unanswered-without-iopf
    account: >-
      Stalls are turned on for a master with dma-can-stall even without CONFIG_IOMMU_IOPF. Such a kernel reports the
      event and sends no CMD_RESUME, so the device waits for ever.
    place: the event handler in drivers/iommu/arm/arm-smmu-v3/arm-smmu-v3.c, after iommu_report_device_fault() fails
    kernels: 6.12 or later
    iommu: smmuv3
    tests: ['SMMU: a stalled access that nobody handles is terminated']
    failure: the stall has no end, in a kernel without CONFIG_IOMMU_IOPF
    rule: unanswered-request
    message: The access of * is still stalled
    count: 1
    intermittent: true # Only kernels without that option show it.

  - id: generic-pt-range-leaves-lower-half
    account: >-
      In a sign-extended table, such as VT-d's first stage, the last address of a range is checked without its sign
      bit. So a map from the lower half into the non-canonical hole succeeds, and its rest appears in the upper half.
    place: pt_check_range() in drivers/iommu/generic_pt/pt_iter.h
    kernels: 7.3 or later
    iommu: vtd
    properties: { scalable: true }
    tests: ['generic page tables: a map past the end of the address space fails, and does not wrap round']
    failure: a map across the end of the lower half has gone on in the upper half

  - id: vtd-queue-error-drops-batch
    account: >-
      After an invalidation queue error, every later descriptor of the batch is replaced by a fence, and none is sent
      again. So the device-TLB invalidation behind a failed IOTLB invalidation is lost, and the unmap returns.
    place: qi_drain_remaining_descs() in drivers/iommu/intel/dmar.c
    kernels: 7.3.5 or later # 7.3.4 lacks that function, and 7.3.8 has it.
    iommu: vtd
    tests: ['VT-d: the driver gets the invalidation queue going again after an error']
    rule: stale-device-tlb
    message: for 0x40000000
    failure: can still write at 0x40000000

  - id: vtd-register-invalidation-of-page-zero
    account: >-
      IVA is not written when its value would be 0, so a register-based invalidation of page 0 hits the page of the one
      before. In caching mode a new mapping at address 0 is therefore not announced.
    place: __iommu_flush_iotlb() in drivers/iommu/intel/iommu.c
    kernels: 6.12 or later
    iommu: vtd
    properties: { queuedInvalidation: false, cachingMode: true }
    tests: ['page tables: the first and the last page of the address space work, and nothing beyond']
    rule: stale-tlb
    message: which an access to 0x0 needs, has become present with no invalidation since

  - id: vtd-register-hint-widens-mask
    account: >-
      The invalidation hint is passed in bit 0 of the address, which in IVA is the lowest bit of AM. An even mask grows
      by one, and hardware ignores the invalidation if that takes it past CAP.MAMV.
    place: __iommu_flush_iotlb() in drivers/iommu/intel/iommu.c
    kernels: 6.12 or later
    iommu: vtd
    properties: { queuedInvalidation: false }
    tests: ['page tables: they grow by a mapping across each boundary between tables']
    rule: reserved-value
    message: invalidation through IOTLB is ignored for its granularity or mask
    count: 1
    log: Flush IOTLB failed
    failure: can still write at 0x800000000000

  - id: vtd-register-hint-leaves-lower-page
    account: The first page that the invalidation that is ignored in vtd-register-hint-widens-mask should have removed.
    place: __iommu_flush_iotlb() in drivers/iommu/intel/iommu.c
    kernels: 6.12 or later
    iommu: vtd
    properties: { queuedInvalidation: false }
    tests: ['page tables: they grow by a mapping across each boundary between tables']
    rule: stale-tlb
    message: may still hold an old entry for 0x7ffffffff000

  - id: vtd-register-hint-leaves-upper-page
    account: The second page that the invalidation that is ignored in vtd-register-hint-widens-mask should have removed.
    place: __iommu_flush_iotlb() in drivers/iommu/intel/iommu.c
    kernels: 6.12 or later
    iommu: vtd
    properties: { queuedInvalidation: false }
    tests: ['page tables: they grow by a mapping across each boundary between tables']
    rule: stale-tlb
    message: may still hold an old entry for 0x800000000000

  - id: smmuv3-dirty-clear-not-invalidated
    account: >-
      No invalidation follows when dirty flags are cleared, so a write through an entry that is still in the TLB goes
      unreported. iommu_dirty_bitmap_record() leaves the gather's pgsize at 0, and the driver takes that for empty.
    place: arm_smmu_iotlb_sync() in drivers/iommu/arm/arm-smmu-v3/arm-smmu-v3.c
    kernels: 6.12 or later
    iommu: smmuv3
    tests:
      - 'iommufd: dirty tracking reports the pages that were written, each time anew'
      - 'iommufd: dirty tracking reports the large page that was written, each time anew'
    rule: stale-tlb
    message: AP2 0 -> 1 No invalidation came near
    failure: a write is not reported to a page that was dirty before it was cleaned

  - id: smmuv3-dirty-clear-keeps-device-tlb
    account: The invalidation that is missing in smmuv3-dirty-clear-not-invalidated does not reach the device's TLB either.
    place: arm_smmu_iotlb_sync() in drivers/iommu/arm/arm-smmu-v3/arm-smmu-v3.c
    kernels: 6.12 or later
    iommu: smmuv3
    tests:
      - 'iommufd: dirty tracking reports the pages that were written, each time anew'
      - 'iommufd: dirty tracking reports the large page that was written, each time anew'
    rule: stale-device-tlb
    message: AP2 0 -> 1 No invalidation came near

  - id: vtd-interrupt-table-not-cleaned
    account: >-
      On a unit without ECAP.C, the zeroes of the new interrupt remapping table are never cleaned from the CPU's cache.
      Until they are evicted, hardware may take what the memory held before for present entries.
    place: intel_setup_irq_remapping() in drivers/iommu/intel/irq_remapping.c
    kernels: 6.12 or later
    iommu: vtd
    properties: { coherent: false, queuedInvalidation: true, interruptRemapping: true }
    tests: ['Linux boots with a clean log']
    rule: missing-cache-clean
    message: A write to GCMD lets hardware read the table of IRTEs

  - id: omap-last-page-not-flushed
    account: >-
      The TLB is searched for an entry with da < start + bytes, and that sum wraps to 0 for an entry that ends at 4 GiB.
      So such an entry outlives its unmap.
    place: flush_iotlb_page() in drivers/iommu/omap-iommu.c
    kernels: 6.12 or later
    iommu: omap
    tests: ['page tables: the first and the last page of the address space work, and nothing beyond']
    rule: stale-tlb
    message: may still hold an old entry for 0xfffff000
    failure: can still write at 0xffffffc0

  - id: omap-runtime-pm-under-spinlock
    account: >-
      The MMU is resumed and suspended with pm_runtime_get_sync() and pm_runtime_put_sync() while a spinlock is held,
      though the device is not marked as safe for that.
    place: omap_iommu_attach(), omap_iommu_detach() and iopgtable_clear_entry() in drivers/iommu/omap-iommu.c
    kernels: 6.12 or later
    iommu: omap
    checker: sleep-in-atomic
    report: sleeping function called from invalid context at *drivers/base/power/runtime.c
    stack: { function: [omap_iommu_attach_dev, _omap_iommu_detach_dev, omap_iommu_identity_attach, omap_iommu_unmap] }

  - id: iommufd-fault-shows-internal-flag
    account: >-
      The core's flags of a page request are copied to the user as they are. So the internal
      IOMMU_FAULT_PAGE_RESPONSE_NEEDS_PASID shows as bit 2, which enum iommu_hwpt_pgfault_flags does not define.
    place: iommufd_compose_fault_message() in drivers/iommu/iommufd/eventq.c
    kernels: 6.13 or later
    iommu: vtd
    tests: ["iommufd's fault queue gets the page requests of a PASID"]
    failure: a page fault had the undefined flags 0x4 set

  - id: pciehp-retakes-reset-lock
    account: >-
      The hot-plug thread takes pci_rescan_remove_lock under its slot's reset_lock. It then drops reset_lock while
      drivers bind, and takes it again under the other lock.
    place: pciehp_configure_device() and pciehp_unconfigure_device() in drivers/pci/hotplug/pciehp_pci.c
    kernels: 6.12 or later
    checker: lockdep
    tests:
      - a hot-plugged device does DMA, and leaves when the slot's button is pressed
      - a device that is pulled out while VFIO has it is let go, and its slot works again
      - 'VT-d: a device is hot-plugged more often than there are domain IDs'
    report: possible circular locking dependency detected
    # Every device that is hot-plugged is probed below pciehp_configure_device(), so that frame would be too wide.
    stack: { function: down_read_nested }
