/*
 * @test [flr functionResets] a function level reset works through sysfs
 * @test [pm d3hotResets] a reset by way of D3hot works through sysfs
 * @test [bus busResets] a secondary bus reset works through sysfs
 * @needs pci
 * @when once
 * @devices iommu-testdev
 * @modules vfio-pci vfio_iommu_type1
 */
#include <string.h>

#include "fabric.h"

#define CARD "pci-card"

int main(int argc, char **argv)
{
	check_equal(argc, 2);
	char *method = strsep(&argv[1], " "), *resets = argv[1], *sysfs = sysfs_of(CARD);
	struct vfio vfio = vfio_open(sysfs);
	void *registers = vfio_map_region(vfio.device, VFIO_PCI_BAR0_REGION_INDEX);
	uint64_t before = counter(CARD, resets);

	lab("defer", format("echo default >%s/reset_method", sysfs));
	write_file(format("%s/reset_method", sysfs), method);
	write32(registers, TESTDEV_LENGTH, 77);
	write_file(format("%s/reset", sysfs), "1");
	check_equal(counter(CARD, resets), before + 1);
	/* That the register answers at all shows that Linux could restore the BAR. */
	check_equal(read32(registers, TESTDEV_LENGTH), 0);
	check(dma_arrives(vfio, registers));
	return 0;
}
