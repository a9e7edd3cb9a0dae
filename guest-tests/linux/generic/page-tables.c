/*
 * The edges of a driver's page-table code, be that its own, io-pgtable or the generic one.
 *
 * @test [mixed] page tables: one map call changes its page size on the way, up and down
 * @test [ends] page tables: the first and the last page of the address space work, and nothing beyond
 * @test [levels] page tables: they grow by a mapping across each boundary between tables
 * @test [upper] page tables: a table of tables is freed, and a page of its size can take its place
 * @when thorough
 * @allow omap-iommu .*bogus p(gd|te) 0x0,
 * @guest-module
 * @devices dma-engine
 */
#include <stdio.h>

#include "lib/tables.h"

enum { PROBE = 64 };

/* A long mapping leads past the memory that we own. There, ATS shows the hardware's view with no access. */
static void check_leads_to(const struct domain *domain, uint64_t iova, uint64_t physical, struct buffer owned)
{
	const struct engine *engine = domain->engine;

	check_equal(iova_to_phys(domain, iova), physical);
	if (physical - owned.physical < owned.size)
		check_reaches(engine, iova, owned.bytes + (physical - owned.physical), PROBE);
	else if (engine_uses_ats(engine))
		check_equal(engine_run(engine, (struct job){ OP_TRANSLATE, .source = iova, .length = 1 }).output, physical);
}

/* From three pages before a table's span in the buffer, over one page of each size up to `largest`, and down again. */
static void map_up_and_down(struct domain *domain, struct buffer buffer, uint64_t largest)
{
	uint64_t page = domain->page_size, span = table_span(domain), boundary = buffer.physical + buffer.size / 2;
	uint64_t start = boundary - 3 * page, large = (boundary + largest - 1) & -largest;
	uint64_t end = large + largest + (largest > span ? span : 0) + 3 * page;
	/* Above 4 GiB, if it needs more room than there is at the base. */
	uint64_t shift = (largest < GIB ? domain->base : 4 * GIB) - (start & -largest);
	const uint64_t edges[] = { boundary, large, large + largest, end - 3 * page };

	printf("up to %llu KiB\n", (unsigned long long)largest >> 10);
	map(domain, start + shift, start, end - start, ENGINE_READ_WRITE);
	check_leads_to(domain, start + shift, start, buffer);
	for (unsigned i = 0; i < sizeof(edges) / sizeof(*edges); i++) {
		check_leads_to(domain, edges[i] - PROBE + shift, edges[i] - PROBE, buffer);
		check_leads_to(domain, edges[i] + shift, edges[i], buffer);
	}
	check_leads_to(domain, end - PROBE + shift, end - PROBE, buffer);
	check_equal(iova_to_phys(domain, start - 1 + shift), 0);
	check_equal(iova_to_phys(domain, end + shift), 0);

	unmap(domain, start + shift, end - start);
	lab("checkpoint");
	check_equal(iova_to_phys(domain, end - 1 + shift), 0);
	check_refused(domain->engine, boundary + shift, buffer.bytes + buffer.size / 2, PROBE);
	check_refused(domain->engine, start + shift, buffer.bytes + (start - buffer.physical), PROBE);
}

static void test_mixed(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	struct buffer buffer = new_buffer(engine, 4 * MIB);

	for (uint64_t size = 2 * domain->page_size; size <= GIB; size *= 2)
		if (domain->page_sizes & size && (size < GIB || domain->last >= 8 * GIB))
			map_up_and_down(domain, buffer, size);
}

static void test_levels(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	size_t page = domain->page_size;
	uint64_t boundaries[64] = { domain->base + table_span(domain), domain->base };
	unsigned count = 2;

	/* Below 4 GiB, other powers of two may be in a PCI window or a reserved region. */
	for (uint64_t boundary = 4 * GIB; boundary && boundary < domain->last; boundary *= 2)
		if (boundary > domain->first)
			boundaries[count++] = boundary;
	struct buffer buffer = new_buffer(engine, (count + 1) * page);

	for (unsigned i = 0; i < count; i++) {
		map(domain, boundaries[i] - page, buffer.physical + i * page, 2 * page, ENGINE_READ_WRITE);
		check_reaches(engine, boundaries[i] - PROBE, buffer.bytes + (i + 1) * page - PROBE, 2 * PROBE);
	}
	/* Each must have outlasted the growth of the others, and the end of those before it. */
	for (unsigned i = 0; i < count; i++) {
		uint8_t *middle = buffer.bytes + (i + 1) * page;

		check_reaches(engine, boundaries[i] - PROBE, middle - PROBE, 2 * PROBE);
		unmap(domain, boundaries[i] - page, 2 * page);
		check_refused(engine, boundaries[i], middle, PROBE);
	}
}

/* Maps a page of some size, and uses the part of it that leads to the buffer. */
static void use_page(struct domain *domain, uint64_t iova, struct buffer buffer, uint64_t size)
{
	size_t last = (size < buffer.size ? size : buffer.size) - PROBE;
	uint64_t inside = map_around(domain, iova, buffer, size) + last;

	printf("%llu KiB at %#llx\n", (unsigned long long)size >> 10, (unsigned long long)iova);
	check_equal(iova_to_phys(domain, inside), buffer.physical + last);
	check_reaches(domain->engine, inside, buffer.bytes + last, PROBE);
	unmap(domain, iova, size);
	lab("checkpoint");
	check_refused(domain->engine, inside, buffer.bytes + last, PROBE);
}

static void test_ends(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	struct buffer buffer = new_buffer(engine, 2 * MIB);
	uint64_t page = domain->page_size, span = table_span(domain), end = domain->last + 1;

	/* In this order, an invalidation that repeats the address of the one before cannot hit by luck. */
	use_page(domain, end - page, buffer, page);
	use_page(domain, domain->first, buffer, page);
	if (domain->page_sizes & span && end % span == 0)
		use_page(domain, end - span, buffer, span);

	/* A master of an M4U or an OMAP MMU has no wires for higher addresses. */
	if (!end || engine_is_behind(engine, "m4u") || engine_is_behind(engine, "omap"))
		return;
	map(domain, domain->base, buffer.physical, page, ENGINE_READ_WRITE);
	check_reaches(engine, domain->base, buffer.bytes, PROBE);
	check_refused(engine, end + domain->base, buffer.bytes, PROBE);
}

/* As the test of freed tables in iommu-api.c, one level higher. */
static void test_upper(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);

	if (!(domain->page_sizes & GIB) || domain->last < 8 * GIB)
		skip("the domain has no pages of 1 GiB");
	struct buffer a = new_buffer(engine, domain->page_size), b = new_buffer(engine, domain->page_size);
	uint64_t base = 4 * GIB, span = table_span(domain), iova = map_whole_table(domain, base, a, GIB);

	/* One of its large pages becomes a table, so that the unmap frees tables of two levels. */
	unmap(domain, iova & -span, span);
	check_reaches(engine, map_whole_table(domain, iova & -span, a, span), a.bytes, PROBE);
	unmap(domain, base, GIB);
	lab("checkpoint");
	map_whole_table(domain, base + GIB, a, GIB);
	check_refused(engine, iova, a.bytes, PROBE);

	/* A small page leaves two empty tables behind. */
	map_buffer(domain, iova, b);
	check_reaches(engine, iova, b.bytes, PROBE);
	unmap(domain, iova, b.size);
	use_page(domain, base, a, GIB);
	map_buffer(domain, iova, b);
	check_reaches(engine, iova, b.bytes, PROBE);
}

int main(int argc, char **argv)
{
	/* The tables are the same for each bus, so one engine will do. */
	run_case(argv[1], engine_on_bus("pci") ? "pci" : "platform", CASE(mixed), CASE(levels), CASE(ends), CASE(upper));
	return 0;
}
