/*
 * What the generic page-table code promises for calls that misuse the IOMMU API. Older code warns of these, or does not
 * check.
 *
 * @test [partial] generic page tables: a large page is never split, and an unmap says how much went
 * @test [overlap] generic page tables: a map that runs into another fails, and leaves nothing of itself
 * @test [beyond] generic page tables: a map past the end of the address space fails, and does not wrap round
 * @iommu vtd
 * @guest-module
 * @devices dma-engine
 */
#include <errno.h>

#include "lib/tables.h"

enum { PROBE = 64 };

/* Returns 0, or an errno. */
static int try_map(const struct domain *domain, uint64_t iova, uint64_t physical, uint64_t size)
{
	struct engine_call call = { domain->handle, ENGINE_READ_WRITE, .iova = iova, .physical = physical, .size = size };

	return -engine_call(domain->engine, ENGINE_MAP, &call);
}

/* Returns how much the kernel says that it has unmapped. */
static uint64_t try_unmap(const struct domain *domain, uint64_t iova, uint64_t size)
{
	struct engine_call call = { domain->handle, .iova = iova, .size = size };

	check_call(engine_call(domain->engine, ENGINE_UNMAP, &call));
	return call.size;
}

static void test_partial(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	size_t page = domain->page_size, span = table_span(domain), last = span - PROBE;
	struct buffer buffer = new_buffer(engine, span);

	if (!(domain->page_sizes & span))
		skip("the domain has no large pages");
	map_buffer(domain, domain->base, buffer);
	check_equal(try_unmap(domain, domain->base + page, page), 0);
	check_reaches(engine, domain->base + page, buffer.bytes + page, PROBE);
	check_reaches(engine, domain->base + last, buffer.bytes + last, PROBE);

	/* The invalidation must cover what went, which is more than was asked for. */
	check_equal(try_unmap(domain, domain->base, page), span);
	lab("checkpoint");
	check_refused(engine, domain->base + last, buffer.bytes + last, PROBE);
}

static void test_overlap(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	size_t page = domain->page_size, span = table_span(domain);
	struct buffer kept = new_buffer(engine, page), other = new_buffer(engine, 2 * span);
	uint64_t taken = domain->base + span + 3 * page;
	/* It is met by the same small page, by the fourth small page after a large one, and by a large page. */
	const struct {
		size_t offset, size;
	} maps[] = { { span + 3 * page, page }, { 0, span + 5 * page }, { 0, 2 * span } };

	map_buffer(domain, taken, kept);
	for (unsigned i = 0; i < sizeof(maps) / sizeof(*maps); i++) {
		size_t offset = maps[i].offset;

		check_equal(try_map(domain, domain->base + offset, other.physical + offset, maps[i].size), EADDRINUSE);
		lab("checkpoint");
		check_reaches(engine, taken, kept.bytes, PROBE);
		check_refused(engine, domain->base, other.bytes, PROBE);
		check_refused(engine, taken - page, other.bytes + span + 2 * page, PROBE);
	}
	unmap(domain, taken, page);
	map_buffer(domain, domain->base, other);
	check_reaches(engine, taken, other.bytes + span + 3 * page, PROBE);
}

static void test_beyond(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	size_t page = domain->page_size;
	struct buffer buffer = new_buffer(engine, 2 * page);
	uint64_t end = domain->last + 1;

	check(try_map(domain, end + domain->base, buffer.physical, page));
	check_refused(engine, domain->base, buffer.bytes, PROBE);

	map_buffer(domain, domain->base, buffer);
	check_equal(try_unmap(domain, end + domain->base, page), 0);
	check_reaches(engine, domain->base, buffer.bytes, PROBE);

	int error = try_map(domain, end - page, buffer.physical, 2 * page);

	/* In a first-stage table, the entry after the last of the lower half is the first of the upper half. */
	if (!error && iova_to_phys(domain, -end)) {
		check_reaches(engine, -end, buffer.bytes + page, PROBE);
		fail("a map across the end of the lower half has gone on in the upper half");
	}
	check(error);
	check_refused(engine, end - page, buffer.bytes, PROBE);
	check_refused(engine, 0, buffer.bytes + page, PROBE);
}

int main(int argc, char **argv)
{
	if (!engine_module_flag("vtd_generic_pt"))
		skip("the kernel's VT-d driver does not use the generic page-table code");
	run_case(argv[1], "pci", CASE(partial), CASE(overlap), CASE(beyond));
	return 0;
}
