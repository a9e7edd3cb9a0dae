/*
 * @test [command-error] SMMU: Linux restarts the command queue after an aborted fetch
 * @test [slow-invalidation] SMMU: Linux waits for a slow CMD_SYNC
 * @test [lost-invalidation] SMMU: Linux goes on after an ATC invalidation times out
 * @test [walk-abort] SMMU: Linux reports an aborted table walk
 * @test [queue-overflow] SMMU: Linux notices an overflow of the event queue, and gets the next event
 * @iommu smmuv3
 * @devices dma-engine
 * @modules vfio-pci vfio_iommu_type1
 * @when thorough
 * @allow unexpected global error reported|CMDQ error|retrying command fetch|CMD_SYNC timeout|EVTQ overflow detected
 */
#include <string.h>
#include <unistd.h>

#include "lib/engine.h"
#include "lib/vfio.h"

enum { IOVA = 0x40000000, PROBE = 64 };

int main(int argc, char **argv)
{
	char *kind = argv[1], *id = find_engine("pci");
	size_t page = getpagesize();
	uint8_t *memory = allocate_pages(page, 0);
	struct vfio vfio = vfio_open(fact(id, "sysfs"));
	struct engine engine = engine_through_vfio(id, vfio.device);
	struct job untranslated = { OP_FILL, JOB_UNTRANSLATED, .destination = IOVA, .length = PROBE };
	char *fault = format("%s,target=%s,microseconds=20000", kind, engine.iommu);

	if (!strcmp(kind, "lost-invalidation") && !engine_uses_ats(&engine))
		skip("%s does not use ATS", id);
	allow_fault_reports();
	vfio_map(vfio, memory, IOVA, page, VFIO_READ_WRITE);
	if (!strcmp(kind, "walk-abort")) {
		uint64_t before = counter(engine.iommu, "F_WALK_EABT");

		lab("inject", fault);
		check_equal(engine_run(&engine, untranslated).status, STATUS_FAULT);
		check_equal(counter(engine.iommu, "F_WALK_EABT"), before + 1);
		check_reaches(&engine, IOVA, memory, PROBE);
		return 0;
	}

	check_reaches(&engine, IOVA, memory, PROBE);
	lab("inject", fault);
	vfio_unmap(vfio, IOVA, page);
	check_refused(&engine, IOVA, memory, PROBE);
	check(counter(engine.iommu, format("injected.%s", kind)) > 0);
	if (!strcmp(kind, "command-error"))
		wait_until(dmesg_has("CMDQ error.*Abort on command fetch"));
	if (!strcmp(kind, "lost-invalidation"))
		wait_until(dmesg_has("CMDQ error.*ATC invalidate timeout"));
	if (!strcmp(kind, "queue-overflow")) {
		wait_until(dmesg_has("EVTQ overflow detected"));
		wait_until((check_refused(&engine, IOVA, memory, PROBE), dmesg_has_fault(IOVA)));
	}
	vfio_map(vfio, memory, IOVA, page, VFIO_READ_WRITE);
	check_reaches(&engine, IOVA, memory, PROBE);
	return 0;
}
