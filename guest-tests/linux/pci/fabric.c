#include "fabric.h"

#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { IOVA = 0x1230000 };

bool has_device(const char *id)
{
	return strstr(format("\n%s\n", lab("devices")), format("\n%s\n", id));
}

char *sysfs_of(const char *id)
{
	if (!has_device(id))
		skip("the machine has no device with the id %s", id);
	return fact(id, "sysfs");
}

void testdev_write(void *registers, uint32_t address)
{
	write32(registers, TESTDEV_IOVA, address);
	write32(registers, TESTDEV_LENGTH, 4);
	write32(registers, TESTDEV_DOORBELL, 1);
	read32(registers, TESTDEV_TRIGGER);
}

bool dma_arrives(struct vfio vfio, void *registers)
{
	void *page = allocate_pages(getpagesize(), 0);

	vfio_map(vfio, page, IOVA, getpagesize(), VFIO_READ_WRITE);
	testdev_write(registers, IOVA);
	vfio_unmap(vfio, IOVA, getpagesize());
	return read32(page, 0) == 0x12345678;
}

void check_dma_of(const char *sysfs)
{
	struct vfio vfio = vfio_open(sysfs);
	void *registers = vfio_map_region(vfio.device, VFIO_PCI_BAR0_REGION_INDEX);

	check(dma_arrives(vfio, registers));
	munmap(registers, getpagesize());
	vfio_close(vfio);
}
