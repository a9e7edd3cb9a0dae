/*
 * @test [lost_flush] M4U: after a range flush that never completes, the driver flushes everything
 * @test [walk_abort] M4U: a mapping works again after its walk was aborted
 * @iommu m4u
 * @when thorough
 * @guest-module
 * @devices dma-engine
 */
#include "lib/engine-module.h"

enum { PAGE = 4096, PROBE = 64 };

static void test_lost_flush(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	struct buffer page = new_buffer(engine, PAGE);

	map_buffer(domain, domain->base, page);
	check_reaches(engine, domain->base, page.bytes, PROBE);
	lab("inject", format("lost-invalidation,target=%s", engine->iommu));
	unmap(domain, domain->base, PAGE);
	wait_until(dmesg_has("Partial TLB flush timed out"));
	lab("checkpoint");
	check_refused(engine, domain->base, page.bytes, PROBE);
}

static void test_walk_abort(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	struct buffer page = new_buffer(engine, PAGE);

	map_buffer(domain, domain->base, page);
	uint64_t aborts = counter(engine->iommu, "tableWalkFaults"), flushes = counter(engine->iommu, "fullFlushes");

	lab("inject", format("walk-abort,target=%s", engine->iommu));
	check_refused(engine, domain->base, page.bytes, PROBE);
	check_equal(counter(engine->iommu, "tableWalkFaults"), aborts + 1);
	/* That is the last thing that the driver's handler does. */
	wait_until(counter(engine->iommu, "fullFlushes") > flushes);
	check_reaches(engine, domain->base, page.bytes, PROBE);
}

int main(int argc, char **argv)
{
	run_case(argv[1], "platform", CASE(lost_flush), CASE(walk_abort));
	return 0;
}
