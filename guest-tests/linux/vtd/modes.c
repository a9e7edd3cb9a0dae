/*
 * @test VT-d: DMA takes the mode that the kernel was given, and interrupts are remapped
 * @iommu vtd
 * @devices dma-engine
 * @modules vfio-pci vfio_iommu_type1
 */
#include <string.h>

#include "lib/engine.h"
#include "lib/vfio.h"

enum { IOVA = 0x40000000, PAGE = 4096 };

/* The device writes an interrupt of its own making, in compatibility format. */
static bool forgery_is_reported(const struct engine *engine)
{
	struct job forged = { OP_FILL, JOB_UNTRANSLATED, .destination = 0xfee00000, .length = 4, .pattern = 0x31 };

	check_equal(engine_run(engine, forged).status, STATUS_FAULT);
	return dmesg_has("fault reason 0x25");
}

int main(void)
{
	char *id = find_engine("pci"), *unit = fact(id, "iommu"), *arguments = read_file("/proc/cmdline");
	bool remaps = !strcmp(fact(unit, "interruptRemapping"), "true") && !strcmp(fact(unit, "queuedInvalidation"), "true") &&
		      !strstr(arguments, "intremap=off");
	uint64_t legacy = counter(unit, "legacy"), all = counter(unit, "translations");
	uint64_t remapped = counter(unit, "interruptsRemapped");
	struct vfio vfio = vfio_open(fact(id, "sysfs"));
	struct engine engine = engine_through_vfio(id, vfio.device);
	void *page = allocate_pages(PAGE, 0);
	int event;

	vfio_map(vfio, page, IOVA, PAGE, VFIO_READ_WRITE);
	check_reaches(&engine, IOVA, page, PAGE);
	check(counter(unit, "translations") > all);
	if (strstr(arguments, "sm_off") || strcmp(fact(unit, "scalable"), "true"))
		check(counter(unit, "legacy") > legacy);
	else if (strstr(arguments, "sm_on"))
		check_equal(counter(unit, "legacy"), legacy);

	vfio_enable_interrupts(vfio.device, VFIO_PCI_MSIX_IRQ_INDEX, 1, &event);
	check_interrupt(&engine, event);
	check_equal(counter(unit, "interruptsRemapped") > remapped, remaps);
	if (!remaps)
		return 0;

	dmesg_allow("handling fault status|INTR-REMAP|callbacks suppressed");
	wait_until(forgery_is_reported(&engine));
	return 0;
}
