/*
 * @test VFIO: dma-engine runs a ring in a process's memory, and a new container sees nothing of the old one
 * @needs pci
 * @devices dma-engine
 * @modules vfio-pci vfio_iommu_type1
 */
#include <string.h>
#include <unistd.h>

#include "lib/engine.h"
#include "lib/vfio.h"

enum { RING_IOVA = 0x40000000, SOURCE_IOVA = 0x40100000, TARGET_IOVA = 0x40200000, PAGES = 8, PROBE = 64 };

int main(void)
{
	char *id = find_engine("pci");
	size_t page = getpagesize(), size = PAGES * page;
	uint8_t *ring = allocate_pages(page, 0), *source = allocate_pages(size, 0), *target = allocate_pages(size, 0);
	struct vfio vfio = vfio_open(fact(id, "sysfs"));
	struct engine engine = engine_through_vfio(id, vfio.device);
	struct job jobs[] = {
		{ OP_FILL, .destination = TARGET_IOVA, .length = size, .pattern = ~0u },
		{ OP_COPY, .source = SOURCE_IOVA + 3, .destination = TARGET_IOVA, .length = size - 3 },
	};
	int event;

	fill_pattern(source, size, 1);
	vfio_map(vfio, ring, RING_IOVA, page, VFIO_READ_WRITE);
	vfio_map(vfio, source, SOURCE_IOVA, size, VFIO_DMA_MAP_FLAG_READ);
	vfio_map(vfio, target, TARGET_IOVA, size, VFIO_READ_WRITE);
	engine_run_ring(&engine, ring, RING_IOVA, jobs, 2);
	check(!memcmp(target, source + 3, size - 3));
	check(is_filled(target + size - 3, 3, 0xff));
	vfio_enable_interrupts(vfio.device, VFIO_PCI_MSIX_IRQ_INDEX, 1, &event);
	check_interrupt(&engine, event);

	check_refused(&engine, SOURCE_IOVA, source, PROBE);
	vfio_unmap(vfio, TARGET_IOVA, size);
	lab("checkpoint");
	check_refused(&engine, TARGET_IOVA + size - page, target + size - page, PROBE);

	/* The container goes with mappings still in it. */
	check_reaches(&engine, RING_IOVA, ring, page);
	vfio_close(vfio);
	vfio = vfio_open(fact(id, "sysfs"));
	engine = engine_through_vfio(id, vfio.device);
	check_refused(&engine, RING_IOVA, ring, PROBE);
	vfio_map(vfio, target, RING_IOVA, page, VFIO_READ_WRITE);
	check_reaches(&engine, RING_IOVA, target, page);
	return 0;
}
