/*
 * @test SMMU: a process's page faults reach Linux as stalls of a substream, and are retried or terminated
 * @iommu smmuv3
 * @guest-module
 * @devices dma-engine
 */
#include <sys/mman.h>
#include <unistd.h>

#include "lib/engine-module.h"

enum { PAGES = 4 };

int main(void)
{
	struct engine *engine = engine_open(find_engine("platform"));
	const char *smmu = engine->iommu;
	size_t size = PAGES * getpagesize();

	if (!has_counters(smmu) || !exists(format("%s/of_node/dma-can-stall", engine->sysfs)))
		skip("%s cannot stall", smmu);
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
	return 0;
}
