/*
 * @test iommufd moves a device between address spaces
 * @needs pci
 * @devices dma-engine
 * @modules iommufd vfio-pci
 */
#include <unistd.h>

#include "lib/engine.h"
#include "lib/iommufd.h"

enum { IOVA = 0x1230000 };

int main(void)
{
	char *id = find_engine("pci");
	int iommufd = iommufd_open();
	struct iommufd_device device = iommufd_bind(iommufd, fact(id, "sysfs"));
	struct engine engine = engine_through_vfio(id, device.fd);
	size_t page = getpagesize();
	uint32_t ioas[2];
	void *memory[2];

	for (int i = 0; i < 2; i++) {
		ioas[i] = iommufd_alloc_ioas(iommufd);
		memory[i] = allocate_pages(page, 0);
		iommufd_map(iommufd, ioas[i], memory[i], IOVA, page, IOMMUFD_READ_WRITE);
	}
	check_refused(&engine, IOVA, memory[0], page);
	for (int round = 0; round < 4; round++) {
		iommufd_attach(device, ioas[round % 2]);
		check_reaches(&engine, IOVA, memory[round % 2], page);
	}

	iommufd_unmap(iommufd, ioas[1], IOVA, page);
	check_refused(&engine, IOVA, memory[1], page);
	iommufd_attach(device, ioas[0]);
	iommufd_destroy(iommufd, ioas[1]);
	check_reaches(&engine, IOVA, memory[0], page);
	iommufd_detach(device);
	check_refused(&engine, IOVA, memory[0], page);
	return 0;
}
