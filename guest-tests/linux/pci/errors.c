/*
 * @test AER brings a device's errors through a switch to Linux, and to VFIO's error interrupt
 * @needs pci
 * @when once
 * @devices iommu-testdev
 * @modules vfio-pci vfio_iommu_type1
 * @allow AER|PCIe Bus Error|error status/mask|BadTLP|CmpltAbrt
 */
#include <string.h>

#include "fabric.h"

#define CARD "pci-switched"

int main(void)
{
	char *sysfs = sysfs_of(CARD);
	int error;

	if (!exists(format("%s/aer_dev_nonfatal", sysfs)))
		skip("the kernel has no AER driver");
	struct vfio vfio = vfio_open(sysfs);

	vfio_enable_interrupts(vfio.device, VFIO_PCI_ERR_IRQ_INDEX, 1, &error);
	lab("error", CARD, "BadTlp");
	wait_until(strstr(read_file(format("%s/aer_dev_correctable", sysfs)), "BadTLP 1"));
	check_equal(take_events(error, 0), 0);
	lab("error", CARD, "CompleterAbort");
	check_equal(take_events(error, PATIENCE), 1);
	check(strstr(read_file(format("%s/aer_dev_nonfatal", sysfs)), "CmpltAbrt 1"));
	wait_until(dmesg_has("device recovery successful"));
	check(dma_arrives(vfio, vfio_map_region(vfio.device, VFIO_PCI_BAR0_REGION_INDEX)));
	return 0;
}
