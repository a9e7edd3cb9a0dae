/*
 * @test [pci:domains] PASID: each has its own domain, on PCI
 * @test [platform:domains] PASID: each has its own domain, on a platform device
 * @test [pci:shared] SVA: the device follows a process's own mappings, on PCI
 * @test [platform:shared] SVA: the device follows a process's own mappings, on a platform device
 * @test [pci:orphan] SVA: the device loses the memory of a process that exits while it is bound
 * @test [pci:faults] SVA: page requests bring in untouched, copied and read-only memory
 * @test [platform:faults] SVA: stalls bring in untouched, copied and read-only memory
 * @iommu smmuv3 vtd
 * @guest-module
 * @devices dma-engine
 */
#define _GNU_SOURCE
#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "lib/sva.h"

enum { PROBE = 64, UNTOUCHED = 0x5a };

static void test_domains(struct engine *engine)
{
	enum { COUNT = 3 };
	unsigned width = engine_read(engine, ENGINE_REG_FEATURES) >> 16 & 0x1f;
	/* Far enough apart to need a second leaf of any two-level table. */
	uint32_t pasids[COUNT] = { 0, 1, width > 10 ? 1027 : 2 };
	struct domain *domains[COUNT];
	struct buffer buffers[COUNT];
	uint64_t before = counter(engine->id, "pasid.descriptors");

	for (unsigned i = 0; i < COUNT; i++) {
		/* Hardware may remember that a PASID had no leaf table. */
		if (i == 2) {
			engine->pasid = pasids[i];
			check_refused(engine, domains[0]->base, buffers[0].bytes, PROBE);
			engine_reset(engine);
		}
		domains[i] = new_domain(engine);
		int error = try_attach(domains[i], pasids[i]);

		if (i == 1 && (error == -EOPNOTSUPP || error == -EINVAL))
			skip("Linux has no PASIDs for %s", engine->id);
		if (i == 2 && error == -EINVAL)
			error = try_attach(domains[i], pasids[i] = 2);
		check_equal(-error, 0);
		buffers[i] = new_buffer(engine, domains[i]->page_size);
		map_buffer(domains[i], domains[i]->base, buffers[i]);
	}
	uint64_t iova = domains[0]->base;

	for (unsigned i = 0; i < 2 * COUNT; i++) {
		engine->pasid = pasids[i % COUNT];
		check_reaches(engine, iova, buffers[i % COUNT].bytes, PROBE);
	}
	check(counter(engine->id, "pasid.descriptors") > before);

	unmap(domains[2], iova, buffers[2].size);
	check_refused(engine, iova, buffers[2].bytes, PROBE);
	engine->pasid = pasids[1];
	check_reaches(engine, iova, buffers[1].bytes, PROBE);

	/* The PASID of a domain that goes with its mappings is given to another. */
	free_domain(domains[1]);
	check_refused(engine, iova, buffers[1].bytes, PROBE);
	/* The IOMMU may have answered that with Unsupported Request, which stops the device's use of ATS. */
	engine_reset(engine);
	domains[1] = new_domain(engine);
	attach(domains[1], pasids[1]);
	map_buffer(domains[1], iova, buffers[2]);
	check_reaches(engine, iova, buffers[2].bytes, PROBE);
	engine->pasid = 0;
	check_reaches(engine, iova, buffers[0].bytes, PROBE);
}

/* The CPU touches all memory first, so this needs no page faults. */
static void test_shared(struct engine *engine)
{
	enum { PAGES = 8 };
	size_t page = getpagesize();
	uint32_t binding = share_memory(engine);
	uint8_t *memory = allocate_pages(PAGES * page, 0), on_stack[PROBE];

	check_reaches(engine, (uintptr_t)on_stack, on_stack, PROBE);
	check_reaches(engine, (uintptr_t)memory, memory, PAGES * page);

	check_call(munmap(memory + page, page));
	check_denied(engine, memory + page);
	check_reaches(engine, (uintptr_t)map_fresh(memory + page, page), memory + page, page);

	map_fresh(memory + 3 * page, 3 * page);
	check_reaches(engine, (uintptr_t)memory, memory, PAGES * page);

	memset(memory, UNTOUCHED, page);
	check_call(mprotect(memory, page, PROT_READ));
	check_equal(engine_checksum(engine, (uintptr_t)memory, page), checksum_of(memory, page));
	check_denied(engine, memory);
	check(is_filled(memory, page, UNTOUCHED));

	release(engine, binding);
	engine->group = 0;
	check_refused(engine, (uintptr_t)memory + page, memory + page, PROBE);
}

/* A binding belongs to the device's file, which the parent keeps open. */
static void test_orphan(struct engine *engine)
{
	uint8_t *memory = allocate_pages(getpagesize(), 0);
	uint32_t *pasid = mmap(NULL, sizeof(*pasid), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	int status;

	check(pasid != MAP_FAILED);
	release(engine, share_memory(engine));
	engine->group = 0;
	pid_t child = check_call(fork());

	if (!child) {
		check(bind_process(engine));
		*pasid = engine->pasid;
		check_reaches(engine, (uintptr_t)memory, memory, PROBE);
		_exit(0);
	}
	check_call(waitpid(child, &status, 0));
	check_equal(status, 0);
	lab("checkpoint");
	engine->pasid = *pasid;
	check_refused(engine, (uintptr_t)memory, memory, PROBE);
}

static uint64_t faults_so_far(const struct engine *engine)
{
	return counter(engine->id, engine->pci ? "pri.requests" : "held");
}

static void test_faults(struct engine *engine)
{
	enum { PAGES = 6 };
	size_t size = PAGES * getpagesize();
	uint8_t *written = map_fresh(NULL, size), *only_read = map_fresh(NULL, size), byte;
	uint64_t before = faults_so_far(engine);
	int go[2], status;

	share_memory(engine);
	struct outcome outcome = engine_try_fill(engine, (uintptr_t)written, 7, size);

	if (faults_so_far(engine) == before)
		skip("Linux handles no page faults of %s", engine->id);
	check_equal(outcome.status, STATUS_DONE);
	check(is_filled(written, size, 7));
	check(faults_so_far(engine) >= before + PAGES);

	/* A read brings in the zero page, which a write must then replace. */
	uint32_t checksum = engine_checksum(engine, (uintptr_t)only_read, size);

	check_equal(checksum, checksum_of(only_read, size));
	engine_copy(engine, (uintptr_t)written, (uintptr_t)only_read, size);
	check(is_filled(only_read, size, 7));

	/* After a fork the device's write goes to a copy, and the child keeps what it had. */
	check_call(pipe(go));
	pid_t child = check_call(fork());

	if (!child)
		_exit(read(go[0], &byte, 1) != 1 || !is_filled(written, size, 7));
	engine_fill(engine, (uintptr_t)written, 8, size);
	check(is_filled(written, size, 8));
	check_call(write(go[1], "", 1));
	check_call(waitpid(child, &status, 0));
	check_equal(status, 0);

	check_call(madvise(written, size, MADV_DONTNEED));
	check_equal(engine_checksum(engine, (uintptr_t)written, size), checksum);
}

int main(int argc, char **argv)
{
	char *name = argv[1], *bus = strsep(&name, ":");

	run_case(name, bus, CASE(domains), CASE(shared), CASE(orphan), CASE(faults));
	return 0;
}
