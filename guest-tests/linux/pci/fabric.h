/* What the tests of the PCI fabric share. They find their devices by the IDs in the boards' `linux.extraDevices`. */
#ifndef IOMMULAB_FABRIC_H
#define IOMMULAB_FABRIC_H

#include "lib/vfio.h"

/* The registers of iommu-testdev. */
enum { TESTDEV_TRIGGER = 0x00, TESTDEV_IOVA = 0x04, TESTDEV_LENGTH = 0x0c, TESTDEV_DOORBELL = 0x14 };

bool has_device(const char *id);
/* A device's folder in sysfs. Skips the test if the machine has no such device. */
char *sysfs_of(const char *id);
/* Has an iommu-testdev write 0x12345678 at an address. */
void testdev_write(void *registers, uint32_t address);
/* Whether an iommu-testdev reaches a page that its container maps. */
bool dma_arrives(struct vfio vfio, void *registers);
/* Checks that, through a container of its own, which it closes again. */
void check_dma_of(const char *sysfs);

#endif
