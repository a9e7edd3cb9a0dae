# Made-up faults that use every field of version 1.
version: 1
faults:
  - id: finding
    account: An unmap of a large page invalidates only its first small page.
    place: example_unmap() in drivers/iommu/example.c
    kernels: [6.12.5 to 6.12.117, 7.3 or later]
    iommu: vtd
    properties: { cachingMode: true, addressBits: 57 }
    arguments: intel_iommu=sm_on
    tests: [large pages, small pages]
    stack: { function: [example_unmap, example_flush], file: drivers/iommu/example.c }
    rule: stale-tlb
    message: The TLB may still hold an old entry for *, used by engine0
    count: 2

  - id: failure
    account: The queue stays stopped after an error.
    place: example_recover() in drivers/iommu/example.c
    kernels: 6.12 to 7.3
    iommu: smmuv3
    tests: recovery
    intermittent: true
    failure: the transfer did not end
    log: [CMD_SYNC timeout at *, 'CMDQ error (cons *): Illegal command']

  - id: report
    account: A domain is read after it has been freed.
    place: example_detach() in drivers/iommu/example.c
    kernels: 6.12.x
    checker: kasan
    stack: { function: example_detach }
    report: 'BUG: KASAN: slab-use-after-free in example_detach'
