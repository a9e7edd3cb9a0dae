#define _GNU_SOURCE
#include "huge-pages.h"

#include <sys/mman.h>

void *try_allocate_huge_pages(size_t size)
{
	const char *pool = format("/sys/kernel/mm/hugepages/hugepages-%ukB/nr_hugepages", HUGE_PAGE >> 10);
	int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_HUGETLB | __builtin_ctz(HUGE_PAGE) << MAP_HUGE_SHIFT;

	if (!exists(pool))
		return NULL;
	lab("defer", format("echo %s >%s", read_file(pool), pool));
	try_write_file(pool, format("%zu", size / HUGE_PAGE));
	void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, flags, -1, 0);

	return memory == MAP_FAILED ? NULL : memory;
}
