/*
 * @test [command-error] VT-d: the driver gets the invalidation queue going again after an error
 * @test [slow-invalidation] VT-d: an unmap waits for a slow invalidation
 * @test [lost-invalidation] VT-d: the driver sends a device-TLB invalidation again after its time-out
 * @test [walk-abort] VT-d: a mapping works again after its walk was aborted
 * @test [queue-overflow] VT-d: faults are reported again after the records have overflowed
 * @iommu vtd
 * @needs [command-error] queuedInvalidation=true
 * @needs [slow-invalidation] queuedInvalidation=true
 * @needs [lost-invalidation] queuedInvalidation=true
 * @when thorough
 * @devices dma-engine
 * @modules vfio-pci vfio_iommu_type1
 * @allow VT-d detected Invalidation|QI (HEAD|PRIOR)|handling fault status
 */
#include <string.h>

#include "lib/engine.h"
#include "lib/vfio.h"

enum { IOVA = 0x40000000, OTHER_IOVA = 0x80000000, PAGE = 4096, PROBE = 64 };

static struct engine engine;

static enum status write_untranslated(uint64_t iova)
{
	return engine_run(&engine, (struct job){ OP_FILL, JOB_UNTRANSLATED, .destination = iova, .length = PROBE }).status;
}

static bool is_reported(uint64_t iova)
{
	check_equal(write_untranslated(iova), STATUS_FAULT);
	return dmesg_has_fault(iova);
}

int main(int argc, char **argv)
{
	check_equal(argc, 2);
	char *id = find_engine("pci"), *kind = argv[1], *struck = format("injected.%s", kind);
	struct vfio vfio = vfio_open(fact(id, "sysfs"));
	void *page = allocate_pages(PAGE, 0);
	bool hits_dma = !strcmp(kind, "walk-abort") || !strcmp(kind, "queue-overflow");

	engine = engine_through_vfio(id, vfio.device);
	if (!strcmp(kind, "lost-invalidation") && !engine_uses_ats(&engine))
		skip("the device does not use ATS");
	vfio_map(vfio, page, IOVA, PAGE, VFIO_READ_WRITE);
	if (!hits_dma)
		check_reaches(&engine, IOVA, page, PROBE);

	lab("inject", format("%s,target=%s", kind, engine.iommu));
	if (hits_dma) {
		allow_fault_reports();
		check_equal(write_untranslated(!strcmp(kind, "walk-abort") ? IOVA : OTHER_IOVA), STATUS_FAULT);
		wait_until(is_reported(OTHER_IOVA + PAGE));
	} else {
		vfio_unmap(vfio, IOVA, PAGE);
		lab("checkpoint");
		check_refused(&engine, IOVA, page, PROBE);
		vfio_map(vfio, page, IOVA, PAGE, VFIO_READ_WRITE);
	}
	check_equal(counter(engine.iommu, struck), 1);
	if (!strcmp(kind, "command-error"))
		wait_until(dmesg_has("\\(IQE\\) cleared"));
	if (!strcmp(kind, "lost-invalidation"))
		wait_until(dmesg_has("\\(ITE\\) cleared"));
	check_reaches(&engine, IOVA, page, PROBE);
	return 0;
}
