#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#include "vfio.h"

#include <fcntl.h>
#include <glob.h>
#include <linux/pci_regs.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

static bool any_exists(const char *pattern)
{
	glob_t found;
	bool any = !glob(pattern, 0, NULL, &found);

	globfree(&found);
	return any;
}

/* With a device tree, older kernels link a device to its IOMMU only as a driver binds. Until then, any IOMMU will do. */
static bool is_coherent(const char *sysfs)
{
	char *own = format("%s/iommu", sysfs), *node = format("%s/device/of_node", exists(own) ? own : "/sys/class/iommu/*");

	return !any_exists(node) || any_exists(format("%s/dma-coherent", node));
}

bool vfio_bind_driver(const char *sysfs)
{
	char *bus = link_name(format("%s/subsystem", sysfs));

	if (!bus)
		fail("Linux has no device %s", sysfs);
	if (!exists(format("/sys/bus/%s/drivers/vfio-%s", bus, bus)))
		skip("the kernel has no vfio-%s driver", bus);
	if (!is_coherent(sysfs))
		skip("VFIO refuses a device whose IOMMU is not coherent");
	bind_driver(sysfs, format("vfio-%s", bus));
	return !strcmp(bus, "pci");
}

struct vfio vfio_open(const char *sysfs)
{
	int container = open("/dev/vfio/vfio", O_RDWR);

	if (container < 0 || ioctl(container, VFIO_CHECK_EXTENSION, VFIO_TYPE1v2_IOMMU) <= 0)
		skip("the kernel has no VFIO container with the type 1 IOMMU");

	struct vfio vfio = { .container = container };
	struct vfio_group_status status = { .argsz = sizeof(status) };
	bool is_pci = vfio_bind_driver(sysfs);
	char *group = link_name(format("%s/iommu_group", sysfs));

	check(group);
	vfio.group = check_call(open(format("/dev/vfio/%s", group), O_RDWR));
	check_call(ioctl(vfio.group, VFIO_GROUP_GET_STATUS, &status));
	if (!(status.flags & VFIO_GROUP_FLAGS_VIABLE))
		skip("%s shares its IOMMU group with a device that is in use", basename(sysfs));
	check_call(ioctl(vfio.group, VFIO_GROUP_SET_CONTAINER, &container));
	check_call(ioctl(container, VFIO_SET_IOMMU, VFIO_TYPE1v2_IOMMU));
	vfio.device = check_call(ioctl(vfio.group, VFIO_GROUP_GET_DEVICE_FD, basename(sysfs)));
	if (is_pci)
		vfio_enable_bus_master(vfio.device);
	return vfio;
}

void vfio_close(struct vfio vfio)
{
	close(vfio.device);
	close(vfio.group);
	close(vfio.container);
}

void vfio_map(struct vfio vfio, void *memory, uint64_t iova, uint64_t size, uint32_t flags)
{
	struct vfio_iommu_type1_dma_map map = { sizeof(map), flags, (uintptr_t)memory, iova, size };

	check_call(ioctl(vfio.container, VFIO_IOMMU_MAP_DMA, &map));
}

void vfio_unmap(struct vfio vfio, uint64_t iova, uint64_t size)
{
	struct vfio_iommu_type1_dma_unmap unmap = { .argsz = sizeof(unmap), .iova = iova, .size = size };

	check_call(ioctl(vfio.container, VFIO_IOMMU_UNMAP_DMA, &unmap));
	check_equal(unmap.size, size);
}

struct vfio_region_info vfio_region(int device, unsigned index)
{
	struct vfio_region_info region = { .argsz = sizeof(region), .index = index };

	check_call(ioctl(device, VFIO_DEVICE_GET_REGION_INFO, &region));
	return region;
}

void *vfio_map_region(int device, unsigned index)
{
	struct vfio_region_info region = vfio_region(device, index);

	if (!(region.flags & VFIO_REGION_INFO_FLAG_MMAP))
		skip("region %u cannot be mapped with this kernel's page size", index);
	void *base = mmap(NULL, region.size, PROT_READ | PROT_WRITE, MAP_SHARED, device, region.offset);

	if (base == MAP_FAILED)
		fail("cannot map region %u: %m", index);
	return base;
}

uint32_t vfio_config_read(int device, unsigned offset, unsigned size)
{
	uint32_t value = 0;

	check_call(pread(device, &value, size, vfio_region(device, VFIO_PCI_CONFIG_REGION_INDEX).offset + offset));
	return value;
}

void vfio_config_write(int device, unsigned offset, unsigned size, uint32_t value)
{
	check_call(pwrite(device, &value, size, vfio_region(device, VFIO_PCI_CONFIG_REGION_INDEX).offset + offset));
}

void vfio_enable_bus_master(int device)
{
	uint32_t command = vfio_config_read(device, PCI_COMMAND, 2);

	vfio_config_write(device, PCI_COMMAND, 2, command | PCI_COMMAND_MEMORY | PCI_COMMAND_MASTER);
}

void vfio_enable_interrupts(int device, unsigned index, unsigned count, int *events)
{
	size_t size = sizeof(struct vfio_irq_set) + count * sizeof(*events);
	struct vfio_irq_set *set = malloc(size);

	*set = (struct vfio_irq_set){ size, VFIO_IRQ_SET_DATA_EVENTFD | VFIO_IRQ_SET_ACTION_TRIGGER, index, 0, count };
	for (unsigned i = 0; i < count; i++)
		events[i] = check_call(eventfd(0, EFD_NONBLOCK));
	memcpy(set->data, events, count * sizeof(*events));
	check_equal(check_call(ioctl(device, VFIO_DEVICE_SET_IRQS, set)), 0);
	free(set);
}

void vfio_unmask_interrupt(int device, unsigned index)
{
	struct vfio_irq_set set = { sizeof(set), VFIO_IRQ_SET_DATA_NONE | VFIO_IRQ_SET_ACTION_UNMASK, index, 0, 1 };

	check_call(ioctl(device, VFIO_DEVICE_SET_IRQS, &set));
}

uint64_t take_events(int event, double seconds)
{
	uint64_t count = 0;

	if (check_call(poll(&(struct pollfd){ .fd = event, .events = POLLIN }, 1, seconds * 1000)))
		check_call(read(event, &count, sizeof(count)));
	return count;
}
