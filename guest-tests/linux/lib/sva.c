#include "sva.h"

#include <sys/mman.h>

enum { PROBE = 64 };

uint32_t share_memory(struct engine *engine)
{
	enable_page_faults(engine);
	uint32_t binding = bind_process(engine);

	if (!binding)
		skip("Linux cannot share a process's memory with %s", engine->id);
	engine->group = 4;
	allow_fault_reports();
	return binding;
}

uint8_t *map_fresh(void *at, size_t size)
{
	/* With 64 KiB pages one table spans more than the RAM, of which a test touches little. */
	int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | (at ? MAP_FIXED : 0);
	void *memory = mmap(at, size, PROT_READ | PROT_WRITE, flags, -1, 0);

	check(memory != MAP_FAILED);
	return memory;
}

void check_denied(const struct engine *engine, void *address)
{
	struct outcome outcome = engine_try_fill(engine, (uintptr_t)address, 1, PROBE);

	check(outcome.status == STATUS_FAULT || outcome.status == STATUS_PAGE_INVALID);
	check_equal(outcome.fault_address, (uintptr_t)address);
}
