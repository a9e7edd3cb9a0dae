/*
 * @test iommufd maps another device's BAR from a dma-buf, until VFIO revokes it
 * @needs pci
 * @devices dma-engine edu
 * @modules iommufd vfio-pci
 */
#include <fcntl.h>
#include <linux/pci_regs.h>
#include <stdlib.h>
#include <unistd.h>

#include "lib/engine.h"
#include "lib/iommufd.h"

enum { IOVA = 0x40000000, OTHER_IOVA = 0x50000000 };
/* It reads as the inverse of what was written. */
enum { EDU_LIVENESS = 4 };

static int iommufd, peer;
static struct engine engine;
static uint32_t ioas;
static size_t page;

/* The first two pages of the peer's registers. */
static int export_bar(void)
{
#ifdef VFIO_DEVICE_FEATURE_DMA_BUF
	size_t size = sizeof(struct vfio_device_feature) + sizeof(struct vfio_device_feature_dma_buf) +
		      sizeof(struct vfio_region_dma_range);
	struct vfio_device_feature *feature = calloc(1, size);
	struct vfio_device_feature_dma_buf *request = (void *)feature->data;

	feature->argsz = size;
	feature->flags = VFIO_DEVICE_FEATURE_GET | VFIO_DEVICE_FEATURE_DMA_BUF;
	request->region_index = VFIO_PCI_BAR0_REGION_INDEX;
	request->open_flags = O_RDWR;
	request->nr_ranges = 1;
	request->dma_ranges[0].length = 2 * page;
	int dma_buf = ioctl(peer, VFIO_DEVICE_FEATURE, feature);

	if (dma_buf >= 0 || (errno != ENOTTY && errno != EOPNOTSUPP))
		return check_call(dma_buf);
#endif
	skip("the kernel's VFIO cannot export a BAR as a dma-buf (CONFIG_VFIO_PCI_DMABUF)");
}

static int try_map(int dma_buf, uint64_t start, uint64_t iova)
{
	return iommufd_try_map_file(iommufd, ioas, dma_buf, start, iova, page, IOMMUFD_READ_WRITE);
}

static uint32_t liveness(void)
{
	uint32_t value;

	check_equal(pread(peer, &value, 4, vfio_region(peer, VFIO_PCI_BAR0_REGION_INDEX).offset + EDU_LIVENESS), 4);
	return value;
}

static void check_reaches_peer(uint8_t byte)
{
	uint32_t inverse = ~(byte * 0x01010101u);

	engine_fill(&engine, IOVA + EDU_LIVENESS, byte, 4);
	check_equal(liveness(), inverse);
	check_equal(engine_checksum(&engine, IOVA + EDU_LIVENESS, 4), checksum_of(&inverse, 4));
}

static void check_peer_is_out_of_reach(void)
{
	uint32_t before = liveness();

	lab("checkpoint");
	lab("expected-fault", format("%#x", IOVA));
	check_equal(engine_try_fill(&engine, IOVA + EDU_LIVENESS, 0xee, 4).status, STATUS_FAULT);
	check_equal(liveness(), before);
}

/* A revoked mapping stays in the address space, empty, until it is unmapped. */
static void check_revoked_and_map_anew(int dma_buf, uint8_t byte)
{
	check_peer_is_out_of_reach();
	iommufd_unmap(iommufd, ioas, IOVA, page);
	check_call(try_map(dma_buf, 0, IOVA));
	check_reaches_peer(byte);
}

int main(void)
{
	char *id = find_engine("pci");

	page = getpagesize();
	iommufd = iommufd_open();
	struct iommufd_device device = iommufd_bind(iommufd, fact(id, "sysfs"));

	engine = engine_through_vfio(id, device.fd);
	peer = iommufd_bind(iommufd, fact(find_device("edu"), "sysfs")).fd;
	ioas = iommufd_alloc_ioas(iommufd);
	int dma_buf = export_bar();

	check_call(try_map(dma_buf, 0, IOVA));
	iommufd_attach(device, ioas);
	check_reaches_peer(0x11);

	/* The second page has no registers, so a write there shows whether the offset counts. */
	uint32_t before = liveness();

	check_call(try_map(dma_buf, page, OTHER_IOVA));
	engine_fill(&engine, OTHER_IOVA + EDU_LIVENESS, 0x22, 4);
	check_equal(liveness(), before);
	iommufd_unmap(iommufd, ioas, OTHER_IOVA, page);
	check_errno(try_map(dma_buf, 2 * page, OTHER_IOVA), EINVAL);

	vfio_config_write(peer, PCI_COMMAND, 2, vfio_config_read(peer, PCI_COMMAND, 2) & ~PCI_COMMAND_MEMORY);
	check_errno(try_map(dma_buf, 0, OTHER_IOVA), ENODEV);
	vfio_enable_bus_master(peer);
	check_revoked_and_map_anew(dma_buf, 0x33);

	/* A new page table gets the mapping too, and the mapping holds the dma-buf. */
	close(dma_buf);
	iommufd_attach(device, iommufd_alloc_hwpt(iommufd, device, ioas, 0));
	check_reaches_peer(0x44);

	/* Whoever has the peer next must be safe from us. */
	close(peer);
	peer = iommufd_bind(iommufd, fact(find_device("edu"), "sysfs")).fd;
	check_revoked_and_map_anew(export_bar(), 0x55);
	iommufd_unmap(iommufd, ioas, IOVA, page);
	check_peer_is_out_of_reach();
	return 0;
}
