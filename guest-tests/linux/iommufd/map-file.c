/*
 * @test [memfd] iommufd maps parts of a memfd, which outlive its descriptor
 * @test [huge] iommufd maps a memfd from the middle of a huge page
 * @test [process] iommufd's mappings of a file go over to another process
 * @test [privileged] iommufd's count of pinned pages goes over from a process that has no limit on them
 * @needs pci
 * @devices dma-engine
 * @modules iommufd vfio-pci
 */
#define _GNU_SOURCE
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cases.h"
#include "lib/engine.h"
#include "lib/iommufd.h"

enum { IOVA = 0x40000000, OTHER_IOVA = 0x60000000, PAGES = 8, PROBE = 64, HUGE_PAGE = 2 << 20, NOBODY = 65534 };

#define HUGE_PAGE_COUNT "/sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages"
#define MFD_HUGE_PAGE (MFD_HUGETLB | 21 << MAP_HUGE_SHIFT)

static int iommufd;
static struct iommufd_device device;
static struct engine engine;
static uint32_t ioas;
static size_t page;

/* Its pages are holes until something pins or touches them. */
static int create_file(size_t size, unsigned flags, uint8_t **contents)
{
	int file = memfd_create("iommufd", flags);

	if (file < 0 && errno == ENOSYS)
		skip("the kernel has no memfd_create");
	check_call(ftruncate(check_call(file), size));
	*contents = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
	check(*contents != MAP_FAILED);
	return file;
}

static void map_file(int file, uint64_t start, uint64_t iova, uint64_t size, uint32_t flags)
{
	check_call(iommufd_try_map_file(iommufd, ioas, file, start, iova, size, flags));
}

static void check_unmaps(uint64_t iova, uint8_t *contents, size_t size)
{
	iommufd_unmap(iommufd, ioas, iova, size);
	check_refused(&engine, iova, contents, PROBE);
	check_refused(&engine, iova + size - PROBE, contents + size - PROBE, PROBE);
}

static void test_memfd(void)
{
	uint8_t *contents;
	int file = create_file(PAGES * page, 0, &contents);

	/* The first range is pinned when the device is attached, and the second at once. */
	map_file(file, page, IOVA, 3 * page, IOMMUFD_READ_WRITE);
	iommufd_attach(device, ioas);
	map_file(file, 6 * page, OTHER_IOVA, page, IOMMU_IOAS_MAP_READABLE);
	check(iommufd_try_map_file(iommufd, ioas, file, PAGES * page, IOVA + 3 * page, page, IOMMUFD_READ_WRITE) < 0);
	close(file);

	check_reaches(&engine, IOVA, contents + page, 3 * page);
	check(is_filled(contents, page, 0) && is_filled(contents + 4 * page, 4 * page, 0));
	check_refused(&engine, IOVA + 3 * page, contents + 4 * page, PROBE);

	fill_pattern(contents + 6 * page, page, 6);
	check_equal(engine_checksum(&engine, OTHER_IOVA, page), checksum_of(contents + 6 * page, page));
	check_refused(&engine, OTHER_IOVA, contents + 6 * page, PROBE);

	/* A second page table is filled from the pages that the first has pinned. */
	iommufd_attach(device, iommufd_alloc_hwpt(iommufd, device, ioas, 0));
	check_reaches(&engine, IOVA, contents + page, 3 * page);
	check_unmaps(IOVA, contents + page, 3 * page);
}

static void test_huge(void)
{
	size_t start = 3 * page, size = 2 * HUGE_PAGE + page - start;
	uint8_t *contents;

	if (!exists(HUGE_PAGE_COUNT))
		skip("the kernel has no huge pages of 2 MiB");
	lab("defer", format("echo %s >%s", read_file(HUGE_PAGE_COUNT), HUGE_PAGE_COUNT));
	write_file(HUGE_PAGE_COUNT, "3");
	if (strcmp(read_file(HUGE_PAGE_COUNT), "3"))
		skip("the kernel cannot find the memory for three huge pages");
	int file = create_file(3 * HUGE_PAGE, MFD_HUGE_PAGE, &contents);
	size_t offsets[] = { start, HUGE_PAGE - PROBE / 2, HUGE_PAGE + 5 * page, 2 * HUGE_PAGE - PROBE / 2, start + size - PROBE };

	/* The end of one huge page, the whole of the next, and the start of a third. */
	iommufd_attach(device, ioas);
	map_file(file, start, IOVA + start, size, IOMMUFD_READ_WRITE);
	for (unsigned i = 0; i < sizeof(offsets) / sizeof(*offsets); i++)
		check_reaches(&engine, IOVA + offsets[i], contents + offsets[i], PROBE);
	check_refused(&engine, IOVA + start - PROBE, contents + start - PROBE, PROBE);
	check_refused(&engine, IOVA + start + size, contents + start + size, PROBE);
	check_unmaps(IOVA + start, contents + start, size);
}

static unsigned long pinned_bytes(void)
{
	char *field = strstr(read_file("/proc/self/status"), "VmPin:");

	check(field);
	return strtoul(field + strlen("VmPin:"), NULL, 10) * 1024;
}

static void take_over_mappings(void)
{
#ifdef IOMMU_IOAS_CHANGE_PROCESS
	struct iommu_ioas_change_process change = { .size = sizeof(change) };
	int result = ioctl(iommufd, IOMMU_IOAS_CHANGE_PROCESS, &change);

	if (result >= 0 || errno != ENOTTY) {
		check_call(result);
		return;
	}
#endif
	skip("the kernel's iommufd cannot hand mappings to another process");
}

/* A child maps the file as some user, and ends. */
static void check_hand_over(uid_t user)
{
	uint8_t *contents;
	int file = create_file(PAGES * page, 0, &contents), status;

	/* With nothing mapped this does nothing, but it skips the test before there is a child. */
	take_over_mappings();
	iommufd_attach(device, ioas);
	if (!check_call(fork())) {
		if (user && setuid(user) < 0)
			_exit(errno);
		map_file(file, 0, IOVA, PAGES * page, IOMMUFD_READ_WRITE);
		_exit(0);
	}
	check_call(wait(&status));
	if (WIFEXITED(status) && WEXITSTATUS(status) == ENOSYS)
		skip("the kernel has no user but root (CONFIG_MULTIUSER)");
	check_equal(status, 0);
	check_equal(pinned_bytes(), 0);

	take_over_mappings();
	unsigned long taken_over = pinned_bytes();

	check_reaches(&engine, IOVA, contents, PAGES * page);
	check_unmaps(IOVA, contents, PAGES * page);
	if ((long)pinned_bytes() < 0)
		fail("VmPin is below zero after the unmap of pages that IOMMU_IOAS_CHANGE_PROCESS took over");
	check_equal(pinned_bytes(), 0);
	check_equal(taken_over, PAGES * page);
}

static void test_process(void)
{
	check_hand_over(NOBODY);
}

static void test_privileged(void)
{
	check_hand_over(0);
}

int main(int argc, char **argv)
{
	char *id = find_engine("pci");

	page = getpagesize();
	iommufd = iommufd_open();
	device = iommufd_bind(iommufd, fact(id, "sysfs"));
	engine = engine_through_vfio(id, device.fd);
	ioas = iommufd_alloc_ioas(iommufd);
	RUN_CASE(argv[1], CASE(memfd), CASE(huge), CASE(process), CASE(privileged));
	return 0;
}
