/* /dev/iommu, and a device bound to it through its VFIO character device. */
#ifndef IOMMULAB_IOMMUFD_H
#define IOMMULAB_IOMMUFD_H

#include <errno.h>
#include <linux/iommufd.h>
#include <sys/ioctl.h>

#include "vfio.h"

#define IOMMUFD_READ_WRITE (IOMMU_IOAS_MAP_READABLE | IOMMU_IOAS_MAP_WRITEABLE)

/* A system call must fail, with this errno. */
#define check_errno(call, expected)                                                                            \
	do {                                                                                                   \
		if ((call) >= 0)                                                                               \
			fail("%s:%d: %s succeeds, and should give %s", __FILE_NAME__, __LINE__, #call, #expected); \
		if (errno != (expected))                                                                       \
			fail("%s:%d: %s should give %s: %m", __FILE_NAME__, __LINE__, #call, #expected);       \
	} while (0)

/* `fd` is for the functions of vfio.h that take a device's descriptor, and `id` is its object in the context. */
struct iommufd_device {
	int fd;
	uint32_t id;
};

/* Skips the test if the kernel has no iommufd. */
int iommufd_open(void);
/* Binds a PCI or platform device to VFIO and then to the context; a PCI device becomes a bus master. */
struct iommufd_device iommufd_bind(int iommufd, const char *sysfs);
/* Attaches to an address space or a page table, in place of any other. Returns the page table's ID. */
uint32_t iommufd_attach(struct iommufd_device device, uint32_t id);
void iommufd_detach(struct iommufd_device device);

uint32_t iommufd_alloc_ioas(int iommufd);
/* Returns the ID. Skips the test if the kernel or the IOMMU does not support the flags. */
uint32_t iommufd_alloc_hwpt(int iommufd, struct iommufd_device device, uint32_t ioas, uint32_t flags);
void iommufd_destroy(int iommufd, uint32_t id);

void iommufd_map(int iommufd, uint32_t ioas, void *memory, uint64_t iova, uint64_t size, uint32_t flags);
void iommufd_unmap(int iommufd, uint32_t ioas, uint64_t iova, uint64_t size);

/* These return what the ioctl does. Those that came after Linux 6.12 skip the test if the kernel lacks them. */

int iommufd_try_attach(struct iommufd_device device, uint32_t id);
int iommufd_try_destroy(int iommufd, uint32_t id);
/* `fd` is a memfd or a dma-buf, and `start` an offset in it. */
int iommufd_try_map_file(int iommufd, uint32_t ioas, int fd, uint64_t start, uint64_t iova, uint64_t size, uint32_t flags);

#endif
