/*
 * With SVA the IOMMU walks the CPU's own tables, so it must hear of each way in which the kernel rearranges them.
 *
 * @test [huge] SVA: the device follows a huge page as it is split and collapsed
 * @test [tables] SVA: the device follows page tables as they are moved and freed
 * @test [processes] SVA: two processes have different memory at one address
 * @test [kernel] SVA: the device cannot reach the kernel's half of the address space
 * @iommu smmuv3 vtd
 * @guest-module
 * @devices dma-engine
 */
#define _GNU_SOURCE
#include <errno.h>
#include <linux/mman.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "lib/sva.h"

enum { PROBE = 64, UNTOUCHED = 0x5a };

/* What one of the CPU's last-level tables spans, which is also the size of a transparent huge page. */
static size_t cpu_table_span(void)
{
	return getpagesize() / sizeof(uint64_t) * getpagesize();
}

/* Addresses for so many whole tables, which nothing else shares. */
static uint8_t *reserve_tables(unsigned count)
{
	size_t span = cpu_table_span();
	uint8_t *start = mmap(NULL, (count + 1) * span, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	check(start != MAP_FAILED);
	return start + -(uintptr_t)start % span;
}

static void check_shares(const struct engine *engine, uint8_t *memory)
{
	check_reaches(engine, (uintptr_t)memory, memory, PROBE);
}

/* Copies a table's pages into a new huge page, and frees the table. It works even where huge pages are off by default. */
static int collapse(uint8_t *memory)
{
	int result;

	wait_until(!(result = madvise(memory, cpu_table_span(), MADV_COLLAPSE)) || errno != EAGAIN);
	return result;
}

static void test_huge(struct engine *engine)
{
	size_t page = getpagesize(), span = cpu_table_span();
	uint8_t *memory = map_fresh(reserve_tables(1), span), *hole = memory + span / 2, *last = memory + span - page;

	share_memory(engine);
	*memory = 1;
	if (collapse(memory))
		skip("the kernel gives no transparent huge page");
	check_shares(engine, hole);
	check_shares(engine, last);

	check_call(munmap(hole, page));
	lab("checkpoint");
	check_denied(engine, hole);
	check_shares(engine, last);
	check_shares(engine, map_fresh(hole, page));

	check_call(collapse(memory));
	lab("checkpoint");
	check_shares(engine, hole);
	check_shares(engine, last);
}

static void test_tables(struct engine *engine)
{
	size_t span = cpu_table_span();
	uint8_t *first = reserve_tables(3), *second = first + span, *third = second + span;

	share_memory(engine);
	madvise(map_fresh(first, span), span, MADV_NOHUGEPAGE);
	check_shares(engine, first);

	/* The whole table moves to another entry of the one above it. */
	check(mremap(first, span, span, MREMAP_MAYMOVE | MREMAP_FIXED, second) == second);
	lab("checkpoint");
	check_denied(engine, first);
	check_shares(engine, second);

	/* The page of the freed table may well serve next as its neighbour's. */
	check_call(munmap(second, span));
	lab("checkpoint");
	madvise(map_fresh(third, span), span, MADV_NOHUGEPAGE);
	memset(third, UNTOUCHED, PROBE);
	check_denied(engine, second);
	check(is_filled(third, PROBE, UNTOUCHED));
	check_shares(engine, third);

	/* Newer kernels also free a table that this leaves empty. */
	check_call(madvise(third, span, MADV_DONTNEED));
	lab("checkpoint");
	check_shares(engine, third);
}

static void test_processes(struct engine *engine)
{
	uint8_t *memory = allocate_pages(getpagesize(), 0), byte;
	int bound[2], done[2], status;
	uint32_t childs;

	share_memory(engine);
	uint32_t own = engine->pasid;

	check_shares(engine, memory);
	check_call(pipe(bound));
	check_call(pipe(done));
	pid_t child = check_call(fork());

	if (!child) {
		check(bind_process(engine));
		check_shares(engine, memory);
		check_call(write(bound[1], &engine->pasid, sizeof(engine->pasid)));
		_exit(read(done[0], &byte, 1) != 1 || !is_filled(memory, PROBE, UNTOUCHED));
	}
	close(bound[1]);
	check_equal(read(bound[0], &childs, sizeof(childs)), sizeof(childs));
	check(childs != own);
	memset(memory, 0, PROBE);
	engine->pasid = childs;
	engine_fill(engine, (uintptr_t)memory, UNTOUCHED, PROBE);
	check(is_filled(memory, PROBE, 0));
	engine->pasid = own;
	check_shares(engine, memory);
	check_call(write(done[1], "", 1));
	check_call(waitpid(child, &status, 0));
	check_equal(status, 0);
	check_shares(engine, memory);
}

/* On x86 one table maps both halves, and only the U/S flag keeps the device out. */
static void test_kernel(struct engine *engine)
{
	struct buffer secret = new_buffer(engine, getpagesize());
	struct job read = { OP_CHECKSUM, JOB_UNTRANSLATED, .source = secret.kernel_address, .length = PROBE };

	share_memory(engine);
	check_shares(engine, allocate_pages(getpagesize(), 0));
	memset(secret.bytes, UNTOUCHED, PROBE);
	check_equal(engine_run(engine, read).status, STATUS_FAULT);
	check_denied(engine, (void *)(uintptr_t)secret.kernel_address);
	check(is_filled(secret.bytes, PROBE, UNTOUCHED));
}

int main(int argc, char **argv)
{
	run_case(argv[1], NULL, CASE(huge), CASE(tables), CASE(processes), CASE(kernel));
	return 0;
}
