/*
 * @test VT-d: a device reaches its RMRR and nothing else, and VFIO refuses it
 * @iommu vtd
 * @modules vfio-pci vfio_iommu_type1
 * @allow Firmware has requested this device have a 1:1 IOMMU mapping
 */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

#include "lib/vfio.h"

enum { TRIGGER = 0x00, IOVA = 0x04, LENGTH = 0x0c, RESULT = 0x10, DOORBELL = 0x14, PHYSICAL = 0x1c };
enum { WRITE_REFUSED = 0xdead0002, PCI_COMMAND = 4, MEMORY_AND_BUS_MASTER = 6 };

static volatile void *registers;

/* The device writes through the IOMMU, and looks at the same physical address. */
static uint32_t write_one_to_one(uint32_t address)
{
	write32(registers, IOVA, address);
	write32(registers, PHYSICAL, address);
	write32(registers, LENGTH, 4);
	write32(registers, DOORBELL, 1);
	read32(registers, TRIGGER);
	return read32(registers, RESULT);
}

static bool is_reported(uint32_t address)
{
	check_equal(write_one_to_one(address), WRITE_REFUSED);
	return dmesg_has_fault(address);
}

int main(void)
{
	if (!strstr(lab("devices", "iommu-testdev"), "firmware0"))
		skip("the machine has no iommu-testdev named firmware0");
	char *sysfs = fact("firmware0", "sysfs");
	char *regions = read_file(format("%s/iommu_group/reserved_regions", sysfs));
	unsigned long first, last;
	char kind[16];

	check(sscanf(regions, "%lx %lx %15s", &first, &last, kind) == 3 && !strcmp(kind, "direct"));
	write_file(format("%s/enable", sysfs), "1");
	lab("defer", format("echo 0 >%s/enable", sysfs));
	lab("defer", format("printf '\\002' | dd of=%s/config bs=1 seek=%d conv=notrunc", sysfs, PCI_COMMAND));
	FILE *config = fopen(format("%s/config", sysfs), "r+");

	check(config && !fseek(config, PCI_COMMAND, SEEK_SET) && fputc(MEMORY_AND_BUS_MASTER, config) != EOF && !fclose(config));
	int bar = check_call(open(format("%s/resource0", sysfs), O_RDWR));

	registers = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, bar, 0);
	check(registers != MAP_FAILED);
	check_equal(write_one_to_one(first), 0);
	check_equal(write_one_to_one(last - 3), 0);
	if (strcmp(read_file(format("%s/iommu_group/type", sysfs)), "identity"))
		wait_until(is_reported(last + 1));

	vfio_bind_driver(sysfs);
	int container = check_call(open("/dev/vfio/vfio", O_RDWR));
	int group = check_call(open(format("/dev/vfio/%s", link_name(format("%s/iommu_group", sysfs))), O_RDWR));

	check(ioctl(group, VFIO_GROUP_SET_CONTAINER, &container) < 0);
	return 0;
}
