#define _GNU_SOURCE
#include "iommufd.h"

#include <fcntl.h>
#include <glob.h>
#include <string.h>

int iommufd_open(void)
{
	int iommufd = open("/dev/iommu", O_RDWR);

	if (iommufd < 0)
		skip("the kernel has no iommufd");
	return iommufd;
}

struct iommufd_device iommufd_bind(int iommufd, const char *sysfs)
{
	struct vfio_device_bind_iommufd bind = { .argsz = sizeof(bind), .iommufd = iommufd };
	bool is_pci = vfio_bind_driver(sysfs);
	glob_t found;

	check(!glob(format("%s/vfio-dev/vfio*", sysfs), 0, NULL, &found));
	int fd = open(format("/dev/vfio/devices/%s", basename(found.gl_pathv[0])), O_RDWR);

	if (fd < 0)
		skip("the kernel has no VFIO character devices");
	check_call(ioctl(fd, VFIO_DEVICE_BIND_IOMMUFD, &bind));
	if (is_pci)
		vfio_enable_bus_master(fd);
	return (struct iommufd_device){ fd, bind.out_devid };
}

uint32_t iommufd_attach(struct iommufd_device device, uint32_t id)
{
	struct vfio_device_attach_iommufd_pt attach = { .argsz = sizeof(attach), .pt_id = id };

	check_call(ioctl(device.fd, VFIO_DEVICE_ATTACH_IOMMUFD_PT, &attach));
	return attach.pt_id;
}

int iommufd_try_attach(struct iommufd_device device, uint32_t id)
{
	struct vfio_device_attach_iommufd_pt attach = { .argsz = sizeof(attach), .pt_id = id };

	return ioctl(device.fd, VFIO_DEVICE_ATTACH_IOMMUFD_PT, &attach);
}

void iommufd_detach(struct iommufd_device device)
{
	struct vfio_device_detach_iommufd_pt detach = { .argsz = sizeof(detach) };

	check_call(ioctl(device.fd, VFIO_DEVICE_DETACH_IOMMUFD_PT, &detach));
}

uint32_t iommufd_alloc_ioas(int iommufd)
{
	struct iommu_ioas_alloc alloc = { .size = sizeof(alloc) };

	check_call(ioctl(iommufd, IOMMU_IOAS_ALLOC, &alloc));
	return alloc.out_ioas_id;
}

uint32_t iommufd_alloc_hwpt(int iommufd, struct iommufd_device device, uint32_t ioas, uint32_t flags)
{
	struct iommu_hwpt_alloc alloc = { .size = sizeof(alloc), .flags = flags, .dev_id = device.id, .pt_id = ioas };
	int result = ioctl(iommufd, IOMMU_HWPT_ALLOC, &alloc);

	if (result < 0 && errno == EOPNOTSUPP)
		skip("the kernel has no page tables with flags %#x for this IOMMU", flags);
	check_call(result);
	return alloc.out_hwpt_id;
}

int iommufd_try_destroy(int iommufd, uint32_t id)
{
	struct iommu_destroy destroy = { .size = sizeof(destroy), .id = id };

	return ioctl(iommufd, IOMMU_DESTROY, &destroy);
}

void iommufd_destroy(int iommufd, uint32_t id)
{
	check_call(iommufd_try_destroy(iommufd, id));
}

void iommufd_map(int iommufd, uint32_t ioas, void *memory, uint64_t iova, uint64_t size, uint32_t flags)
{
	struct iommu_ioas_map map = {
		.size = sizeof(map),
		.flags = flags | IOMMU_IOAS_MAP_FIXED_IOVA,
		.ioas_id = ioas,
		.user_va = (uintptr_t)memory,
		.length = size,
		.iova = iova,
	};

	check_call(ioctl(iommufd, IOMMU_IOAS_MAP, &map));
}

void iommufd_unmap(int iommufd, uint32_t ioas, uint64_t iova, uint64_t size)
{
	struct iommu_ioas_unmap unmap = { .size = sizeof(unmap), .ioas_id = ioas, .iova = iova, .length = size };

	check_call(ioctl(iommufd, IOMMU_IOAS_UNMAP, &unmap));
	check_equal(unmap.length, size);
}

int iommufd_try_map_file(int iommufd, uint32_t ioas, int fd, uint64_t start, uint64_t iova, uint64_t size, uint32_t flags)
{
#ifdef IOMMU_IOAS_MAP_FILE
	struct iommu_ioas_map_file map = {
		.size = sizeof(map),
		.flags = flags | IOMMU_IOAS_MAP_FIXED_IOVA,
		.ioas_id = ioas,
		.fd = fd,
		.start = start,
		.length = size,
		.iova = iova,
	};
	int result = ioctl(iommufd, IOMMU_IOAS_MAP_FILE, &map);

	if (result >= 0 || errno != ENOTTY)
		return result;
#endif
	skip("the kernel's iommufd cannot map files");
}
