/*
 * @test [demand] OMAP: a held access goes on once the fault handler has mapped its page
 * @test [unhandled] OMAP: with no handler the driver logs the whole address, and a new domain works afterwards
 * @test [slots] OMAP: unmaps find their entries in a full TLB
 * @test [gate] OMAP: a runtime suspend stops the DSP's clock, and an unmap wakes it
 * @test [walk_abort] OMAP: an access whose walk was aborted is reported and tried again
 * @iommu omap
 * @guest-module
 * @devices dma-engine
 */
#include <string.h>

#include "lib/engine-module.h"

enum { PAGE = 4096, PROBE = 64, SLOTS = 32 };

static bool stalls(const struct engine *engine)
{
	return strcmp(fact(engine->iommu, "busErrorBack"), "true");
}

static void test_demand(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	struct buffer page = new_buffer(engine, PAGE);
	uint64_t iova = domain->base + 0x123450, seen;

	/* The handler cannot allocate a table, and looks the address up before it maps it. */
	map_buffer(domain, (iova & -PAGE) - PAGE, page);
	dmesg_allow("bogus pte 0x0,");
	on_fault(domain, ENGINE_FAULT_MAP, page.physical);
	check_equal(engine_try_fill(engine, iova, 0x5a, PROBE).status, stalls(engine) ? STATUS_DONE : STATUS_FAULT);
	wait_until(faults_seen(domain, &seen) && iova_to_phys(domain, iova));
	check_equal(seen, iova);
	check(is_filled(page.bytes + iova % PAGE, PROBE, stalls(engine) ? 0x5a : 0));
	check_reaches(engine, iova, page.bytes + iova % PAGE, PROBE);
	unmap(domain, iova & -PAGE, PAGE);
}

static void test_unhandled(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	struct buffer page = new_buffer(engine, PAGE);
	uint64_t iova = domain->base + 0x345678;

	allow_fault_reports();
	on_fault(domain, ENGINE_FAULT_PASS, 0);
	engine_start(engine, (struct job){ OP_FILL, .destination = iova, .length = PROBE });
	wait_until(dmesg_has(format("%s: errs:0x00000002 da:%#010llx ", strrchr(fact(engine->iommu, "sysfs"), '/') + 1,
				    (unsigned long long)iova)));
	check_equal(engine_is_waiting(engine, 0), stalls(engine));
	engine_abort(engine, 0);
	free_domain(domain);

	domain = new_attached_domain(engine);
	map_buffer(domain, domain->base, page);
	check_reaches(engine, domain->base, page.bytes, PROBE);
	check_refused(engine, iova, page.bytes, PROBE);
}

static void test_slots(struct engine *engine)
{
	enum { PAGES = SLOTS + 8 };
	struct domain *domain = new_attached_domain(engine);
	struct buffer old = new_buffer(engine, (PAGES + 1) * PAGE), new = new_buffer(engine, PAGE);

	/* One page out of step, so that each takes a slot. */
	map(domain, domain->base, old.physical + PAGE, PAGES * PAGE, ENGINE_READ_WRITE);
	check_reaches(engine, domain->base, old.bytes + PAGE, PAGES * PAGE);
	uint64_t entries = counter(engine->iommu, "tlb.entries");

	/* With --caches off, the walker leaves the TLB empty. */
	check(entries == SLOTS || !counter(engine->iommu, "tlb.fills"));
	unmap(domain, domain->base, PAGES * PAGE);
	lab("checkpoint");
	check_equal(counter(engine->iommu, "tlb.entries"), 0);
	map_buffer(domain, domain->base + (PAGES - 1) * PAGE, new);
	check_reaches(engine, domain->base + (PAGES - 1) * PAGE, new.bytes, PROBE);
}

static void test_gate(struct engine *engine)
{
	const char *dsp = fact(engine->iommu, "dsp"), *clock = fact(dsp, "clock"), *reset = fact(dsp, "reset");

	if (!strcmp(clock, "none"))
		skip("the DSP has no clock gate");
	bool resets = strcmp(reset, "none") && !strcmp(fact(clock, "parent"), reset);
	const char *last = resets ? reset : clock;
	struct domain *domain = new_attached_domain(engine);
	struct buffer kept = new_buffer(engine, PAGE), old = new_buffer(engine, PAGE), new = new_buffer(engine, PAGE);
	uint64_t changed = domain->base + PAGE;

	map_buffer(domain, domain->base, kept);
	map_buffer(domain, changed, old);
	engine_fill(engine, domain->base, 0, 2 * PAGE);
	check(counter(clock, "isOpen"));
	uint64_t wipes = counter(engine->iommu, "wipes"), opened = counter(clock, "opened");

	engine_suspend(engine);
	wait_until(!counter(last, "isOpen"));
	check_equal(counter(engine->iommu, "wipes") - wipes, resets);
	unmap(domain, changed, PAGE);
	map_buffer(domain, changed, new);
	check(counter(clock, "opened") > opened);
	wait_until(!counter(last, "isOpen"));
	engine_resume(engine);
	lab("checkpoint");
	check_reaches(engine, changed, new.bytes, PAGE);
	check_reaches(engine, domain->base, kept.bytes, PAGE);
	check_refused(engine, changed + PAGE, old.bytes, PROBE);
}

static void test_walk_abort(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	struct buffer page = new_buffer(engine, PAGE);
	uint64_t seen, aborts = counter(engine->iommu, "TABLEWALKFAULT");

	map_buffer(domain, domain->base, page);
	on_fault(domain, ENGINE_FAULT_MAP, page.physical);
	lab("inject", format("walk-abort,target=%s", engine->iommu));
	check_equal(engine_try_fill(engine, domain->base, 1, PROBE).status, stalls(engine) ? STATUS_DONE : STATUS_FAULT);
	check_equal(counter(engine->iommu, "TABLEWALKFAULT"), aborts + 1);
	wait_until(faults_seen(domain, &seen));
	check_equal(seen, domain->base);
	check_reaches(engine, domain->base, page.bytes, PROBE);
}

int main(int argc, char **argv)
{
	run_case(argv[1], "platform", CASE(demand), CASE(unhandled), CASE(slots), CASE(gate), CASE(walk_abort));
	return 0;
}
