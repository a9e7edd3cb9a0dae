/*
 * @test [report] IOMMU API: the driver reports the address of an access after unmap
 * @test [page_sizes] IOMMU API: checked data through each page size, and none after unmap
 * @test [ranges] IOMMU API: unmaps of several pages, aligned or not, take effect on each page
 * @test [tables] IOMMU API: a freed table is forgotten, and a large page can take its place
 * @test [replace] IOMMU API: a device follows each change of its domain
 * @test [ids] IOMMU API: a new domain sees nothing of the old one whose ID it takes
 * @test [suspend] IOMMU API: mappings outlast a runtime suspend, and changes made meanwhile count
 * @allow omap-iommu .*bogus p(gd|te) 0x0,
 * @guest-module
 * @devices dma-engine
 */
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "lib/tables.h"

enum { PROBE = 64 };

static void test_page_sizes(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	struct buffer pool = new_buffer(engine, 2 * MIB), other = new_buffer(engine, 2 * MIB);

	for (uint64_t size = domain->page_size; size <= GIB; size *= 2) {
		if (!(domain->page_sizes & size))
			continue;
		printf("%llu KiB\n", (unsigned long long)size >> 10);
		/* From each end of the page, or of as much of it as we own. */
		size_t owned = size < pool.size ? size : pool.size, tail = owned - domain->page_size;
		uint64_t iova = map_around(domain, domain->base, pool, size);

		check_equal(iova_to_phys(domain, iova + owned - 1), pool.physical + owned - 1);
		check_reaches(engine, iova, pool.bytes, domain->page_size);
		check_reaches(engine, iova + tail, pool.bytes + tail, domain->page_size);
		unmap(domain, domain->base, size);
		lab("checkpoint");
		check_equal(iova_to_phys(domain, iova), 0);
		check_refused(engine, iova + tail, pool.bytes + tail, PROBE);

		iova = map_around(domain, domain->base, other, size);
		check_reaches(engine, iova, other.bytes, PROBE);
		unmap(domain, domain->base, size);
	}
}

static bool is_reported(struct engine *engine, uint64_t iova)
{
	engine_start(engine, (struct job){ OP_FILL, .destination = iova, .length = PROBE, .pattern = ~0u });
	bool reported = within(0.5, dmesg_has_fault(iova));

	engine_abort(engine, 0);
	return reported;
}

/* It runs first, before the other tests' faults have used up the driver's rate limit. */
static void test_report(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	struct buffer page = new_buffer(engine, domain->page_size);
	uint64_t iova = domain->base + (engine->pci ? 0x1230000 : 0x4560000);

	map_buffer(domain, iova, page);
	check_reaches(engine, iova, page.bytes, page.size);
	unmap(domain, iova, page.size);
	memset(page.bytes, 0, page.size);
	if (engine_is_behind(engine, "omap"))
		on_fault(domain, ENGINE_FAULT_PASS, 0);
	wait_until(is_reported(engine, iova));
	check(is_filled(page.bytes, page.size, 0));
}

/* One page out of step with the IOVA, so that no driver can use a larger page. */
static uint8_t *map_small_pages(struct domain *domain, uint64_t iova, struct buffer buffer, size_t offset, size_t size)
{
	offset += domain->page_size;
	map(domain, iova, buffer.physical + offset, size, ENGINE_READ_WRITE);
	return buffer.bytes + offset;
}

static void test_ranges(struct engine *engine)
{
	enum { PAGES = 24 };
	static const struct {
		unsigned first, count;
	} holes[] = { { 4, 4 }, { 1, 2 }, { 7, 2 }, { 3, 7 }, { 5, 17 } };
	struct domain *domain = new_attached_domain(engine);
	size_t page = domain->page_size;
	struct buffer old = new_buffer(engine, (PAGES + 1) * page), new = new_buffer(engine, (PAGES + 1) * page);
	uint8_t *memory = map_small_pages(domain, domain->base, old, 0, PAGES * page);

	for (unsigned i = 0; i < sizeof(holes) / sizeof(*holes); i++) {
		size_t start = holes[i].first * page, size = holes[i].count * page, end = start + size;
		uint64_t iova = domain->base + start;

		engine_fill(engine, domain->base, 0, PAGES * page);
		unmap(domain, iova, size);
		lab("checkpoint");
		/* The last page first: that is the one that drivers miss, and mtk_iommu flushes all after a fault. */
		check_refused(engine, domain->base + end - PROBE, memory + end - PROBE, PROBE);
		check_reaches(engine, iova - PROBE, memory + start - PROBE, PROBE);
		check_reaches(engine, domain->base + end, memory + end, PROBE);

		check_reaches(engine, iova, map_small_pages(domain, iova, new, start, size), size);
		unmap(domain, iova, size);
		map_small_pages(domain, iova, old, start, size);
		check_reaches(engine, iova, memory + start, size);
	}
}

static void test_tables(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	struct buffer a = new_buffer(engine, domain->page_size), b = new_buffer(engine, domain->page_size);
	uint64_t span = table_span(domain), base = domain->base;

	/* A table goes in one unmap. Its page may well serve next as the table of the neighbouring range. */
	uint64_t iova = map_whole_table(domain, base, a, span);

	check_reaches(engine, iova, a.bytes, PROBE);
	unmap(domain, base, span);
	lab("checkpoint");
	map_whole_table(domain, base + span, a, span);
	check_refused(engine, iova, a.bytes, PROBE);
	map_buffer(domain, iova, b);
	check_reaches(engine, iova, b.bytes, PROBE);

	/* Unmapping its only page leaves an empty table, which a large page then has to replace. */
	unmap(domain, iova, b.size);
	if (!(domain->page_sizes & span))
		return;
	iova = map_around(domain, base, a, span);
	check_reaches(engine, iova, a.bytes, PROBE);

	unmap(domain, base, span);
	map_buffer(domain, iova, b);
	check_reaches(engine, iova, b.bytes, PROBE);
}

/* Gives the device a new domain, in which one address leads to the buffer. */
static struct domain *move_to(struct engine *engine, uint64_t iova, struct buffer buffer)
{
	struct domain *domain = new_attached_domain(engine);

	map_buffer(domain, iova, buffer);
	check_reaches(engine, iova, buffer.bytes, PROBE);
	return domain;
}

/*
 * This misuses the DMA API on purpose. A streaming mapping stays while the device is in other domains, and the CPU
 * uses its memory with no dma_sync_*(), which only a machine without data caches allows.
 */
static void test_replace(struct engine *engine)
{
	size_t page = getpagesize();
	struct buffer kernels = new_buffer(engine, page), a = new_buffer(engine, page), b = new_buffer(engine, page);
	/* Each kind of IOMMU here but these two keeps a table for each domain, attached or not. */
	bool keeps_tables = !engine_is_behind(engine, "m4u") && !engine_is_behind(engine, "omap");
	struct streaming mapping = dma_map(engine, kernels, 0, page, ENGINE_READ_WRITE);
	uint64_t iova = mapping.iova;

	check_reaches(engine, iova, kernels.bytes, PROBE);
	if (!keeps_tables)
		release(engine, mapping.handle);
	struct domain *first = move_to(engine, iova, a);

	if (keeps_tables) {
		detach(first);
		check_reaches(engine, iova, kernels.bytes, PROBE);
		struct domain *second = move_to(engine, iova, b);

		detach(second);
		attach(first, 0);
		check_reaches(engine, iova, a.bytes, PROBE);
	}
	free_domain(first);
	if (!keeps_tables)
		iova = dma_map(engine, kernels, 0, page, ENGINE_READ_WRITE).iova;
	check_reaches(engine, iova, kernels.bytes, PROBE);
}

/* Linux hands out the lowest free ASID, VMID or domain ID, so each of these domains gets that of the one before. */
static void test_ids(struct engine *engine)
{
	enum { ROUNDS = 6 };
	struct buffer previous = {};

	for (unsigned round = 0; round < ROUNDS; round++) {
		struct domain *domain = new_attached_domain(engine);
		struct buffer buffer = new_buffer(engine, domain->page_size);

		if (round % 2)
			check_refused(engine, domain->base, previous.bytes, PROBE);
		map_buffer(domain, domain->base, buffer);
		check_reaches(engine, domain->base, buffer.bytes, PROBE);
		free_domain(domain);
		previous = buffer;
	}
}

static void test_suspend(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	size_t page = domain->page_size;
	struct buffer kept = new_buffer(engine, page), old = new_buffer(engine, page), new = new_buffer(engine, page);
	uint64_t changed = domain->base + page, gone = domain->base + 2 * page;

	map_buffer(domain, domain->base, kept);
	map_buffer(domain, changed, old);
	map_buffer(domain, gone, old);
	engine_fill(engine, domain->base, 0, 3 * page);
	engine_suspend(engine);
	/* An IOMMU that sleeps with its masters does so from a work queue. */
	char *iommu_status = format("%s/iommu/device/power/runtime_status", engine->sysfs);

	if (engine_is_behind(engine, "m4u"))
		wait_until(!strcmp(read_file(iommu_status), "suspended"));
	unmap(domain, changed, 2 * page);
	map_buffer(domain, changed, new);
	engine_resume(engine);
	check_reaches(engine, domain->base, kept.bytes, page);
	check_reaches(engine, changed, new.bytes, page);
	check_refused(engine, gone, old.bytes, PROBE);
}

int main(int argc, char **argv)
{
	run_case(argv[1], NULL, CASE(page_sizes), CASE(report), CASE(ranges), CASE(tables), CASE(replace), CASE(ids),
		 CASE(suspend));
	return 0;
}
