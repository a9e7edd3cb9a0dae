/*
 * @test [dma] edu copies through VFIO both ways, signals by MSI, and is refused after unmap
 * @test [read-only] edu cannot write to a read-only VFIO mapping
 * @test [intx] edu's INTx is a level
 * @needs pci
 * @devices edu
 * @modules vfio-pci vfio_iommu_type1
 */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "lib/vfio.h"

enum {
	EDU_ID = 0x00,
	EDU_INTERRUPT_STATUS = 0x24,
	EDU_INTERRUPT_RAISE = 0x60,
	EDU_INTERRUPT_ACKNOWLEDGE = 0x64,
	EDU_DMA_SOURCE = 0x80,
	EDU_DMA_DESTINATION = 0x88,
	EDU_DMA_COUNT = 0x90,
	EDU_DMA_COMMAND = 0x98,
};

enum { DMA_RUN = 1, DMA_TO_MEMORY = 2, DMA_INTERRUPT = 4, DMA_DONE = 0x100, EDU_BUFFER = 0x40000 };
enum { SOURCE_IOVA = 0x1230000, TARGET_IOVA = 0x4560000, LENGTH = 2048, UNTOUCHED = 0x5a };

static struct vfio vfio;
static void *edu;
static int interrupt;

static void transfer(uint32_t source, uint32_t destination, uint32_t direction)
{
	write32(edu, EDU_DMA_SOURCE, source);
	write32(edu, EDU_DMA_DESTINATION, destination);
	write32(edu, EDU_DMA_COUNT, LENGTH);
	write32(edu, EDU_DMA_COMMAND, DMA_RUN | DMA_INTERRUPT | direction);
	check_equal(take_events(interrupt, PATIENCE), 1);
	check_equal(read32(edu, EDU_DMA_COMMAND) & DMA_RUN, 0);
	check_equal(read32(edu, EDU_INTERRUPT_STATUS), DMA_DONE);
	write32(edu, EDU_INTERRUPT_ACKNOWLEDGE, DMA_DONE);
}

static bool write_is_reported(uint32_t iova)
{
	transfer(EDU_BUFFER, iova, DMA_TO_MEMORY);
	return within(0.5, dmesg_has_fault(iova));
}

static void test_dma(bool read_only)
{
	size_t page = getpagesize();
	uint8_t *source = allocate_pages(page, 0), *target = allocate_pages(page, UNTOUCHED);

	vfio_enable_interrupts(vfio.device, VFIO_PCI_MSI_IRQ_INDEX, 1, &interrupt);
	fill_pattern(source, page, 1);
	vfio_map(vfio, source, SOURCE_IOVA, page, VFIO_DMA_MAP_FLAG_READ);
	vfio_map(vfio, target, TARGET_IOVA, page, read_only ? VFIO_DMA_MAP_FLAG_READ : VFIO_READ_WRITE);
	transfer(SOURCE_IOVA, EDU_BUFFER, 0);
	if (!read_only) {
		transfer(EDU_BUFFER, TARGET_IOVA, DMA_TO_MEMORY);
		check(!memcmp(target, source, LENGTH));
		check(is_filled(target + LENGTH, page - LENGTH, UNTOUCHED));
		vfio_unmap(vfio, TARGET_IOVA, page);
		memset(target, UNTOUCHED, page);
	}
	wait_until(write_is_reported(TARGET_IOVA));
	check(is_filled(target, page, UNTOUCHED));
}

static void test_intx(const char *sysfs)
{
	check(atoi(read_file(format("%s/irq", sysfs))) > 0);
	vfio_enable_interrupts(vfio.device, VFIO_PCI_INTX_IRQ_INDEX, 1, &interrupt);
	write32(edu, EDU_INTERRUPT_RAISE, 1);
	check_equal(take_events(interrupt, PATIENCE), 1);
	vfio_unmask_interrupt(vfio.device, VFIO_PCI_INTX_IRQ_INDEX);
	check_equal(take_events(interrupt, PATIENCE), 1);
	write32(edu, EDU_INTERRUPT_ACKNOWLEDGE, 1);
	vfio_unmask_interrupt(vfio.device, VFIO_PCI_INTX_IRQ_INDEX);
	check_equal(take_events(interrupt, 0.1), 0);
}

int main(int argc, char **argv)
{
	char *sysfs = fact(find_device("edu"), "sysfs");

	check_equal(argc, 2);
	vfio = vfio_open(sysfs);
	edu = vfio_map_region(vfio.device, VFIO_PCI_BAR0_REGION_INDEX);
	check_equal(read32(edu, EDU_ID), 0x010000ed);
	if (!strcmp(argv[1], "intx"))
		test_intx(sysfs);
	else
		test_dma(!strcmp(argv[1], "read-only"));
	return 0;
}
