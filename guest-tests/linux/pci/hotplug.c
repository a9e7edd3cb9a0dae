/*
 * @test [unplug] a hot-plugged device does DMA, and leaves when the slot's button is pressed
 * @test [yank] a device that is pulled out while VFIO has it is let go, and its slot works again
 * @needs pci
 * @devices root-port
 * @modules vfio-pci vfio_iommu_type1
 * @allow vfio-pci .*(Unable to change power state|device inaccessible|Relaying device request|not ready)
 */
#include <glob.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "fabric.h"

#define PORT "pci-slot"
#define CARD "pci-plugged"

static char *plug(void)
{
	lab("plug", "iommu-testdev,express=true,id=" CARD ",bus=" PORT);
	char *sysfs = sysfs_of(CARD);

	wait_until(exists(format("%s/resource0", sysfs)));
	/* A rescan waits for the lock that Linux holds until it has finished adding the device. */
	write_file(format("%s/rescan", sysfs), "1");
	return sysfs;
}

static void wait_until_gone(const char *sysfs)
{
	wait_until(!exists(sysfs));
	wait_until(!has_device(CARD));
}

static void yank_while_open(const char *sysfs)
{
	struct vfio vfio = vfio_open(sysfs);
	void *registers = vfio_map_region(vfio.device, VFIO_PCI_BAR0_REGION_INDEX);
	int request;

	vfio_enable_interrupts(vfio.device, VFIO_PCI_REQ_IRQ_INDEX, 1, &request);
	check(dma_arrives(vfio, registers));
	lab("inject", "device-removal,target=" CARD);
	dma_arrives(vfio, registers);
	check_equal(read32(registers, TESTDEV_LENGTH), 0xffffffff);
	check(take_events(request, PATIENCE));
	munmap(registers, getpagesize());
	vfio_close(vfio);
	wait_until_gone(sysfs);
}

int main(int argc, char **argv)
{
	glob_t service;

	check_equal(argc, 2);
	if (glob(format("/sys/bus/pci_express/drivers/pciehp/%s:*", strrchr(sysfs_of(PORT), '/') + 1), 0, NULL, &service))
		skip("the kernel does not drive native hot-plug");
	lab("defer", "! lab devices | grep -qx " CARD " || lab yank " CARD);
	bool surprise = !strcmp(argv[1], "yank");

	if (surprise) {
		/* Where a slot has a button, Linux lets no other event wake its port. */
		char *control = format("%s/power/control", sysfs_of(PORT));

		lab("defer", format("echo %s >%s", read_file(control), control));
		write_file(control, "on");
		yank_while_open(plug());
	}
	char *sysfs = plug();

	check_dma_of(sysfs);
	lab(argv[1], CARD);
	wait_until_gone(sysfs);
	return 0;
}
