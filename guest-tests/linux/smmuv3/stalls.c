/*
 * @test [unhandled] SMMU: a stalled access that nobody handles is terminated
 * @test [shared] SMMU: a process's page faults reach Linux as stalls of a substream, and are retried or terminated
 * @iommu smmuv3
 * @guest-module
 * @devices dma-engine
 */
#include <sys/mman.h>
#include <unistd.h>

#include "lib/engine-module.h"

enum { PAGES = 4, PROBE = 64 };

static void require_stalls(const struct engine *engine)
{
	if (!has_counters(engine->iommu) || !exists(format("%s/of_node/dma-can-stall", engine->sysfs)))
		skip("%s cannot stall", engine->iommu);
}

static void test_unhandled(struct engine *engine)
{
	require_stalls(engine);
	struct domain *domain = new_attached_domain(engine);
	struct buffer page = new_buffer(engine, domain->page_size);

	lab("expected-fault", format("%#llx", (unsigned long long)domain->base));
	engine_start(engine, (struct job){ OP_FILL, .destination = domain->base, .length = PROBE });
	if (engine->stalls_last && !within(1, engine_has_ended(engine, 0)))
		fail("the stall has no end, in a kernel without CONFIG_IOMMU_IOPF");
	check_equal(engine_finish(engine, 0).status, STATUS_FAULT);
	map_buffer(domain, domain->base, page);
	check_reaches(engine, domain->base, page.bytes, PROBE);
}

static void test_shared(struct engine *engine)
{
	const char *smmu = engine->iommu;
	size_t size = PAGES * getpagesize();

	require_stalls(engine);
	if (!enable_page_faults(engine) || !bind_process(engine))
		skip("Linux cannot share a process's memory with %s", engine->id);
	uint8_t *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	uint64_t retried = counter(smmu, "stallsRetried"), terminated = counter(smmu, "stallsTerminated");
	uint64_t substream = counter(smmu, "withSubstream");

	check(memory != MAP_FAILED);
	engine_fill(engine, (uintptr_t)memory, 7, size);
	check(is_filled(memory, size, 7));
	check(counter(smmu, "stallsRetried") > retried);
	check(counter(smmu, "withSubstream") >= substream + PAGES);

	allow_fault_reports();
	check_call(munmap(memory, size));
	check_equal(engine_try_fill(engine, (uintptr_t)memory, 8, size).status, STATUS_FAULT);
	check_equal(counter(smmu, "stallsTerminated"), terminated + 1);
}

int main(int argc, char **argv)
{
	run_case(argv[1], "platform", CASE(unhandled), CASE(shared));
	return 0;
}
