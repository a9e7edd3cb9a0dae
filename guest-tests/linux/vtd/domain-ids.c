/*
 * @test [bind] VT-d: a device is bound and unbound more often than there are domain IDs
 * @test [rescan] VT-d: a device is removed and found again more often than there are domain IDs
 * @test [plug] VT-d: a device is hot-plugged more often than there are domain IDs
 * @iommu vtd
 * @needs domainIds<=64
 * Linux takes up to a second for each device that it finds.
 * @needs [rescan] domainIds<=16
 * @needs [plug] domainIds<=16
 * @devices dma-engine
 * @modules vfio-pci vfio_iommu_type1
 * @timeout 600
 */
#include <stdlib.h>
#include <string.h>

#include "lib/engine.h"
#include "lib/vfio.h"

enum { IOVA = 0x40000000, PAGE = 4096, EXTRA_ROUNDS = 2 };

/* Each round has other memory at the same address, so that a translation left under a reused ID shows. */
static void use_through_vfio(const char *id)
{
	struct vfio vfio = vfio_open(fact(id, "sysfs"));
	struct engine engine = engine_through_vfio(id, vfio.device);
	void *page = allocate_pages(PAGE, 0);

	vfio_map(vfio, page, IOVA, PAGE, VFIO_READ_WRITE);
	check_reaches(&engine, IOVA, page, 64);
	vfio_close(vfio);
}

static void bind_round(const char *id)
{
	use_through_vfio(id);
	unbind_driver(fact(id, "sysfs"));
}

static void rescan_round(const char *id)
{
	char *sysfs = fact(id, "sysfs");

	write_file(format("%s/remove", sysfs), "1");
	write_file(format("/sys/class/pci_bus/%.7s/rescan", strrchr(sysfs, '/') + 1), "1");
	check(exists(format("%s/iommu_group", sysfs)));
	use_through_vfio(id);
}

static void plug_round(const char *unused)
{
	(void)unused;
	lab("plug", "dma-engine,id=card,totalvfs=0,bus=slot0");
	char *sysfs = fact("card", "sysfs");

	wait_until(exists(format("%s/iommu_group", sysfs)) && exists(format("%s/resource0", sysfs)));
	use_through_vfio("card");
	unbind_driver(sysfs);
	lab("yank", "card");
	wait_until(!exists(sysfs));
}

int main(int argc, char **argv)
{
	char *id = find_engine("pci");
	int ids = atoi(fact(fact(id, "iommu"), "domainIds"));

	check_equal(argc, 2);
	bool plugs = !strcmp(argv[1], "plug");
	bool binds = !strcmp(argv[1], "bind");

	if (plugs && !strstr(lab("devices", "root-port"), "slot0"))
		skip("the machine has no root port named slot0");
	for (int round = 0; round < ids + EXTRA_ROUNDS; round++)
		(plugs ? plug_round : binds ? bind_round : rescan_round)(id);
	return 0;
}
