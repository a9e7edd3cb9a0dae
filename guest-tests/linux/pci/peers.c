/*
 * @test [pci-twin0 pci-twin1 direct] without ACS, DMA between two functions goes round the IOMMU
 * @test [pci-acs0 pci-acs1 refused] with ACS, DMA between two functions goes to the IOMMU
 * @test [pci-switched pci-switched2 refused] with ACS, DMA across a switch goes to the IOMMU
 * @needs pci
 * @when once
 * @devices iommu-testdev
 * @modules vfio-pci vfio_iommu_type1
 */
#define _GNU_SOURCE
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>

#include "fabric.h"

static bool write_is_reported(void *registers, uint32_t address)
{
	testdev_write(registers, address);
	return within(0.5, dmesg_has_fault(address & ~0xfff) || dmesg_has_fault(address));
}

int main(int argc, char **argv)
{
	check_equal(argc, 2);
	char *source = sysfs_of(strsep(&argv[1], " ")), *target = sysfs_of(strsep(&argv[1], " "));
	bool direct = !strcmp(argv[1], "direct");
	struct vfio vfio = vfio_open(source);
	int peer;

	if (direct) {
		bind_driver(target, "vfio-pci");
		peer = check_call(ioctl(vfio.group, VFIO_GROUP_GET_DEVICE_FD, basename(target)));
	} else {
		peer = vfio_open(target).device;
	}

	void *registers = vfio_map_region(vfio.device, VFIO_PCI_BAR0_REGION_INDEX);
	void *peer_registers = vfio_map_region(peer, VFIO_PCI_BAR0_REGION_INDEX);
	uint32_t address = strtoull(read_file(format("%s/resource", target)), NULL, 16) + TESTDEV_IOVA;

	write32(peer_registers, TESTDEV_IOVA, 0);
	if (direct)
		testdev_write(registers, address);
	else
		wait_until(write_is_reported(registers, address));
	check_equal(read32(peer_registers, TESTDEV_IOVA), direct ? 0x12345678 : 0);
	return 0;
}
