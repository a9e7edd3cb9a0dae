/*
 * What the tests of the IOMMU API check, as far as user space can, for kernels that come without a build tree.
 *
 * @test [type1] VFIO: unmaps of several pages and of whole tables take effect, and a large page can follow a table
 * @test [iommufd] iommufd: unmaps of several pages and of whole tables take effect, and a large page can follow a table
 * @needs pci
 * @devices dma-engine
 * @modules vfio-pci vfio_iommu_type1? iommufd?
 */
#include <string.h>
#include <unistd.h>

#include "lib/engine.h"
#include "lib/huge-pages.h"
#include "lib/iommufd.h"
#include "lib/vfio.h"

#define BASE 0x40000000ull
#define LARGE HUGE_PAGE
#define PROBE 64

static struct engine engine;
static struct vfio vfio;
static int iommufd = -1;
static uint32_t ioas;
static size_t page;

static void map(void *memory, uint64_t iova, size_t size)
{
	if (iommufd >= 0)
		iommufd_map(iommufd, ioas, memory, iova, size, IOMMUFD_READ_WRITE);
	else
		vfio_map(vfio, memory, iova, size, VFIO_READ_WRITE);
}

static void unmap(uint64_t iova, size_t size)
{
	if (iommufd >= 0)
		iommufd_unmap(iommufd, ioas, iova, size);
	else
		vfio_unmap(vfio, iova, size);
}

/* Maps a range and uses its first, middle and last page. */
static void map_and_use(uint8_t *memory, uint64_t iova, size_t size)
{
	size_t offsets[] = { 0, size / page / 2 * page, size - page };

	map(memory, iova, size);
	for (int i = 0; i < 3; i++)
		check_reaches(&engine, iova + offsets[i], memory + offsets[i], PROBE);
}

static void use_and_unmap(uint8_t *memory, uint64_t iova, size_t size)
{
	map_and_use(memory, iova, size);
	unmap(iova, size);
}

int main(int argc, char **argv)
{
	/* The first page and the number of pages. */
	static const unsigned ranges[][2] = { { 0, 1 }, { 0, 4 }, { 1, 2 }, { 3, 3 }, { 7, 9 }, { 15, 2 }, { 5, 21 } };
	char *id = find_engine("pci");
	uint8_t *memory;

	page = getpagesize();
	if (argc > 1 && !strcmp(argv[1], "iommufd")) {
		struct iommufd_device device;

		iommufd = iommufd_open();
		device = iommufd_bind(iommufd, fact(id, "sysfs"));
		ioas = iommufd_alloc_ioas(iommufd);
		iommufd_attach(device, ioas);
		engine = engine_through_vfio(id, device.fd);
	} else {
		vfio = vfio_open(fact(id, "sysfs"));
		engine = engine_through_vfio(id, vfio.device);
	}
	/* Contiguous memory where the kernel has it, since only that reaches the driver as one range. */
	memory = try_allocate_huge_pages(2 * LARGE) ?: allocate_pages(2 * LARGE, 0);

	/* Each address is mapped anew to other memory, so an entry that survived would lead astray. */
	for (unsigned i = 0; i < sizeof(ranges) / sizeof(*ranges); i++)
		for (int round = 0; round < 2; round++)
			use_and_unmap(memory + round * LARGE, BASE + ranges[i][0] * page, ranges[i][1] * page);

	/* A large page over the table that is left; small pages that fill a table, so that the unmap frees it; and again. */
	use_and_unmap(memory, BASE, LARGE);
	use_and_unmap(memory + page, BASE, LARGE);
	use_and_unmap(memory + LARGE, BASE + LARGE, page);
	use_and_unmap(memory + 2 * page, BASE, 3 * page);
	use_and_unmap(memory + LARGE, BASE, LARGE);
	check_refused(&engine, BASE + LARGE - page, memory + 2 * LARGE - page, PROBE);
	return 0;
}
