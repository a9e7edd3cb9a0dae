/*
 * @test [pci-card] a device behind a root port with ACS has a group to itself
 * @test [pci-switched] a device behind a switch with ACS has a group to itself
 * @test [pci-open-card pci-open-port] a device shares its group with a root port that has no ACS
 * @test [pci-bridged pci-bridge pci-bridged2?] devices behind a PCI bridge share its group
 * @test [pci-twin0 pci-twin1] the functions of a device without ACS share a group
 * @test [pci-acs0] a function with ACS has a group to itself
 * @test [pci-quirk pci-quirk-owner?] a function whose DMA has another's requester ID is grouped and mapped by that ID
 * @needs pci
 * @devices iommu-testdev
 * @modules vfio-pci vfio_iommu_type1 pci-stub
 *
 * The argument lists the members of one group, an iommu-testdev first. One with a question mark is absent on an SMMUv3,
 * whose driver refuses a second device with the same stream ID.
 */
#define _GNU_SOURCE
#include <glob.h>
#include <string.h>

#include "fabric.h"

/* With a device tree, a device joins its group only when a driver binds to it. */
static void join_group(const char *sysfs)
{
	if (exists(format("%s/iommu_group", sysfs)))
		return;
	bind_driver(sysfs, "pci-stub");
	unbind_driver(sysfs);
}

int main(int argc, char **argv)
{
	char *members[8];
	size_t count = 0;
	glob_t group;

	check_equal(argc, 2);
	for (char *rest = argv[1], *id; (id = strsep(&rest, " "));) {
		bool optional = strchr(id, '?');

		*strchrnul(id, '?') = '\0';
		if (!optional || has_device(id))
			members[count++] = sysfs_of(id);
	}
	for (char *rest = lab("devices"), *id; (id = strsep(&rest, "\n"));)
		if (!strncmp(id, "pci-", 4))
			join_group(fact(id, "sysfs"));

	for (size_t i = 0; i < count; i++)
		check(exists(format("%s/iommu_group/devices/%s", members[0], basename(members[i]))));
	check(!glob(format("%s/iommu_group/devices/*", members[0]), 0, NULL, &group));
	check_equal(group.gl_pathc, count);
	/* bridge-alias.c does the DMA behind a PCI bridge. */
	if (strcmp(argv[1], "pci-bridged"))
		check_dma_of(members[0]);
	return 0;
}
