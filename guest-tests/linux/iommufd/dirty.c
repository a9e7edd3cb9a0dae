/*
 * @test iommufd: dirty tracking reports the pages that were written, each time anew
 * @needs pci
 * @devices dma-engine
 * @modules vfio-pci iommufd
 */
#include <unistd.h>

#include "lib/engine.h"
#include "lib/iommufd.h"

enum { IOVA = 0x40000000, PAGES = 8, PROBE = 64 };

static int iommufd;
static uint32_t ioas, hwpt;
static void *memory;
static size_t page;

static void track(bool enable)
{
	struct iommu_hwpt_set_dirty_tracking set = {
		.size = sizeof(set),
		.flags = enable ? IOMMU_HWPT_DIRTY_TRACKING_ENABLE : 0,
		.hwpt_id = hwpt,
	};

	check_call(ioctl(iommufd, IOMMU_HWPT_SET_DIRTY_TRACKING, &set));
}

static uint64_t dirty_pages(uint32_t flags)
{
	uint64_t bitmap = 0;
	struct iommu_hwpt_get_dirty_bitmap get = {
		.size = sizeof(get),
		.hwpt_id = hwpt,
		.flags = flags,
		.iova = IOVA,
		.length = PAGES * page,
		.page_size = page,
		.data = (uintptr_t)&bitmap,
	};

	check_call(ioctl(iommufd, IOMMU_HWPT_GET_DIRTY_BITMAP, &get));
	return bitmap;
}

/*
 * Linux 6.12's arm-smmu-v3 sends no invalidation when it cleans pages (docs/smmuv3.md). A new mapping gets the dirty
 * entries out of the TLB.
 */
static void make_up_for_invalidation(void)
{
	iommufd_unmap(iommufd, ioas, IOVA, PAGES * page);
	iommufd_map(iommufd, ioas, memory, IOVA, PAGES * page, IOMMUFD_READ_WRITE);
	dirty_pages(0);
}

int main(void)
{
	char *id = find_engine("pci");

	page = getpagesize();
	iommufd = iommufd_open();
	struct iommufd_device device = iommufd_bind(iommufd, fact(id, "sysfs"));
	struct engine engine = engine_through_vfio(id, device.fd);
	bool is_smmu = engine_is_behind(&engine, "smmuv3");

	ioas = iommufd_alloc_ioas(iommufd);
	memory = allocate_pages(PAGES * page, 0);
	hwpt = iommufd_alloc_hwpt(iommufd, device, ioas, IOMMU_HWPT_ALLOC_DIRTY_TRACKING);
	iommufd_map(iommufd, ioas, memory, IOVA, PAGES * page, IOMMUFD_READ_WRITE);
	iommufd_attach(device, hwpt);
	/* What is cached from before must not hide a write. */
	engine_fill(&engine, IOVA, 1, PAGES * page);
	uint64_t syncs = is_smmu ? counter(engine.iommu, "CMD_SYNC") : 0;

	track(true);
	dirty_pages(0);
	bool forgets = is_smmu && counter(engine.iommu, "CMD_SYNC") == syncs;

	if (forgets)
		make_up_for_invalidation();
	uint64_t updates = counter(engine.iommu, "dirtyUpdates");

	for (int round = 0; round < 3; round++) {
		struct job untranslated = { OP_FILL, JOB_UNTRANSLATED, .destination = IOVA + 5 * page, .length = PROBE };

		engine_checksum(&engine, IOVA, PAGES * page);
		engine_fill(&engine, IOVA + page, 2, PROBE);
		check_equal(engine_run(&engine, untranslated).status, STATUS_DONE);
		check_equal(dirty_pages(IOMMU_HWPT_GET_DIRTY_BITMAP_NO_CLEAR), 1 << 1 | 1 << 5);
		check_equal(dirty_pages(0), 1 << 1 | 1 << 5);
		check_equal(dirty_pages(0), 0);
		if (forgets)
			make_up_for_invalidation();
		lab("checkpoint");
	}
	check_equal(counter(engine.iommu, "dirtyUpdates") - updates, 6);
	track(false);
	engine_fill(&engine, IOVA, 3, PROBE);
	return 0;
}
