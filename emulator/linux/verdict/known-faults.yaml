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
    rule: stale-tlb
    message: has become present with no invalidation since. CAP.CM is set
    count: 2
