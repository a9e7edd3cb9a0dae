/*
 * @test [pages] iommufd: dirty tracking reports the pages that were written, each time anew
 * @test [large] iommufd: dirty tracking reports the large page that was written, each time anew
 * @needs pci
 * @devices dma-engine
 * @modules vfio-pci iommufd
 */
#include <string.h>
#include <unistd.h>

#include "lib/engine.h"
#include "lib/huge-pages.h"
#include "lib/iommufd.h"

enum { IOVA = 0x40000000, PAGES = 8, PROBE = 64, ROUNDS = 3 };

static int iommufd;
static struct iommufd_device device;
static struct engine engine;
static uint32_t hwpt;
static size_t page;
/* What one bit of a bitmap stands for. */
static size_t unit;

static void track(bool enable)
{
	struct iommu_hwpt_set_dirty_tracking set = {
		.size = sizeof(set),
		.flags = enable ? IOMMU_HWPT_DIRTY_TRACKING_ENABLE : 0,
		.hwpt_id = hwpt,
	};

	check_call(ioctl(iommufd, IOMMU_HWPT_SET_DIRTY_TRACKING, &set));
}

/* One bit for each of PAGES units. */
static uint64_t dirty_pages(uint64_t iova, uint32_t flags)
{
	uint64_t bitmap = 0;
	struct iommu_hwpt_get_dirty_bitmap get = {
		.size = sizeof(get),
		.hwpt_id = hwpt,
		.flags = flags,
		.iova = iova,
		.length = PAGES * unit,
		.page_size = unit,
		.data = (uintptr_t)&bitmap,
	};

	check_call(ioctl(iommufd, IOMMU_HWPT_GET_DIRTY_BITMAP, &get));
	return bitmap;
}

static void attach_with(void *memory, size_t size)
{
	uint32_t ioas = iommufd_alloc_ioas(iommufd);

	hwpt = iommufd_alloc_hwpt(iommufd, device, ioas, IOMMU_HWPT_ALLOC_DIRTY_TRACKING);
	iommufd_map(iommufd, ioas, memory, IOVA, size, IOMMUFD_READ_WRITE);
	iommufd_attach(device, hwpt);
}

static void write_untranslated(uint64_t iova)
{
	struct job job = { OP_FILL, JOB_UNTRANSLATED, .destination = iova, .length = PROBE };

	check_equal(engine_run(&engine, job).status, STATUS_DONE);
}

/* Checks and cleans. `again` tells a driver that does not invalidate after cleaning from one that cannot track at all. */
static void check_written(uint64_t iova, uint64_t expected, uint64_t allowed, bool again)
{
	uint64_t found = dirty_pages(iova, IOMMU_HWPT_GET_DIRTY_BITMAP_NO_CLEAR);

	if (again && expected & ~found)
		fail("a write is not reported to a page that was dirty before it was cleaned");
	check_equal(found & ~allowed, 0);
	check_equal(found & expected, expected);
	check_equal(dirty_pages(iova, 0), found);
	check_equal(dirty_pages(iova, 0), 0);
	lab("checkpoint");
}

static void test_pages(void)
{
	const uint64_t written = 1 << 1 | 1 << 5, earlier = IOVA + PAGES * page;

	unit = page;
	attach_with(allocate_pages(2 * PAGES * page, 0), 2 * PAGES * page);
	engine_fill(&engine, earlier, 1, PAGES * page);
	track(true);
	uint64_t updates = counter(engine.iommu, "dirtyUpdates");

	for (int round = 0; round < ROUNDS; round++) {
		engine_checksum(&engine, IOVA, PAGES * page);
		engine_fill(&engine, IOVA + page, 2, PROBE);
		write_untranslated(IOVA + 5 * page);
		check_written(IOVA, written, written, round > 0);
	}
	check_equal(counter(engine.iommu, "dirtyUpdates") - updates, 2 * ROUNDS);

	/* What is cached from before tracking began must not hide a write. */
	engine_fill(&engine, earlier + page, 2, PROBE);
	write_untranslated(earlier + 5 * page);
	check_written(earlier, written, written, true);
	track(false);
	engine_fill(&engine, IOVA, 3, PROBE);
}

/* Hardware has one flag for a large page, so all its units may be reported with the one that was written. */
static void test_large(void)
{
	uint8_t *memory = try_allocate_huge_pages(2 * HUGE_PAGE);
	const uint64_t middle = IOVA + HUGE_PAGE + HUGE_PAGE / 2;

	if (!memory)
		skip("the kernel has no huge pages of 2 MiB");
	unit = 2 * HUGE_PAGE / PAGES;
	attach_with(memory, 2 * HUGE_PAGE);
	track(true);
	for (int round = 0; round < ROUNDS; round++) {
		engine_checksum(&engine, IOVA, PROBE);
		engine_fill(&engine, middle + page, round + 1, PROBE);
		check(is_filled(memory + (middle - IOVA) + page, PROBE, round + 1));
		check_written(IOVA, 1 << (middle - IOVA) / unit, 0xf0, round > 0);
	}
}

int main(int argc, char **argv)
{
	char *id = find_engine("pci");

	check_equal(argc, 2);
	page = getpagesize();
	iommufd = iommufd_open();
	device = iommufd_bind(iommufd, fact(id, "sysfs"));
	engine = engine_through_vfio(id, device.fd);
	(!strcmp(argv[1], "large") ? test_large : test_pages)();
	return 0;
}
