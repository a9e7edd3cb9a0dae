/*
 * @test DMA from behind a PCI bridge is translated by the bridge's requester ID
 * @needs pci
 * @devices iommu-testdev pci-bridge
 * @modules vfio-pci vfio_iommu_type1
 */
#include "fabric.h"

/* The driver limits the rate of its reports, so each look has a new access. */
static bool lacks_context_entry(struct vfio vfio, void *registers)
{
	dma_arrives(vfio, registers);
	return within(0.5, dmesg_has("SM: Present bit in Context Entry is clear"));
}

int main(void)
{
	struct vfio vfio = vfio_open(sysfs_of("pci-bridged"));
	void *registers = vfio_map_region(vfio.device, VFIO_PCI_BAR0_REGION_INDEX);

	if (dma_arrives(vfio, registers))
		return 0;
	/* Name the cause, where the driver reports it. */
	lab("expected-fault", "0");
	if (within(PATIENCE, lacks_context_entry(vfio, registers)))
		fail("the write did not arrive, since the bridge's requester ID has no scalable-mode context entry");
	fail("the write did not arrive");
}
