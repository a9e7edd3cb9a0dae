/*
 * @test [ats] ATS: the device caches translations, and loses them at an unmap and at a change of domain
 * @test [page_request] PRI: a page request that nobody handles is still answered
 * @test [vfs] SR-IOV: each VF from sriov_numvfs has an address space of its own
 * @needs pci
 * @guest-module
 * @devices dma-engine
 * @allow Page request without PASID|Invalid page request
 */
#include <stdlib.h>
#include <string.h>

#include "lib/engine-module.h"

enum { PROBE = 64, PAGES = 4 };

static void test_ats(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	size_t page = domain->page_size;
	struct buffer old = new_buffer(engine, PAGES * page), new = new_buffer(engine, page);
	uint64_t last = domain->base + old.size - page;

	if (!engine_uses_ats(engine))
		skip("Linux leaves ATS off for %s", engine->id);
	uint64_t requests = counter(engine->id, "ats.requests");

	map_buffer(domain, domain->base, old);
	engine_fill(engine, domain->base, 1, old.size);
	check(counter(engine->id, "ats.requests") > requests);

	uint64_t hits = counter(engine->id, "atc.hits"), invalidations = counter(engine->id, "ats.invalidations");

	requests = counter(engine->id, "ats.requests");
	engine_fill(engine, domain->base, 2, old.size);
	check(is_filled(old.bytes, old.size, 2));
	check_equal(counter(engine->id, "ats.requests"), requests);
	check_equal(counter(engine->id, "atc.hits"), hits + old.size / 4096);

	unmap(domain, last, page);
	check(counter(engine->id, "ats.invalidations") > invalidations);
	check_refused(engine, last, old.bytes + old.size - page, PROBE);
	map_buffer(domain, last, new);
	struct outcome found = engine_run(engine, (struct job){ OP_TRANSLATE, .source = last + 5, .length = 1 });

	check_equal(found.output, new.physical + 5);

	check(engine_atc_entries(engine) > 0);
	detach(domain);
	new_attached_domain(engine);
	check_equal(engine_atc_entries(engine), 0);
	check_refused(engine, last, new.bytes, PROBE);
}

static void test_page_request(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	struct buffer page = new_buffer(engine, domain->page_size);
	uint64_t groups = counter(engine->id, "pri.groups"), responses = counter(engine->id, "pri.responses");

	enable_page_faults(engine);
	allow_fault_reports();
	engine->group = 1;
	struct outcome outcome = engine_try_fill(engine, domain->base, 1, PROBE);

	if (counter(engine->id, "pri.groups") == groups)
		skip("Linux leaves PRI off for %s", engine->id);
	check_equal(outcome.status, STATUS_PAGE_INVALID);
	check_equal(outcome.fault_address, domain->base);
	check_equal(counter(engine->id, "pri.responses"), responses + 1);
	map_buffer(domain, domain->base, page);
	check_reaches(engine, domain->base, page.bytes, PROBE);
}

static void use_vfs(const char *id, unsigned count)
{
	struct engine *vfs[count];
	struct domain *domains[count];
	struct buffer buffers[count];

	for (unsigned i = 0; i < count; i++) {
		vfs[i] = engine_open_vf(id, i);
		check_equal(engine_read(vfs[i], ENGINE_REG_NUMBER), i + 1);
		for (unsigned other = 0; other < i; other++)
			if (!strcmp(link_name(format("%s/iommu_group", vfs[i]->sysfs)),
				    link_name(format("%s/iommu_group", vfs[other]->sysfs))))
				skip("the VFs of %s share an IOMMU group", id);
		struct interrupt interrupt = request_interrupt(vfs[i]);

		check_interrupt(vfs[i], interrupt.event);
		release(vfs[i], interrupt.handle);
		domains[i] = new_attached_domain(vfs[i]);
		buffers[i] = new_buffer(vfs[i], domains[i]->page_size);
		map_buffer(domains[i], domains[i]->base, buffers[i]);
	}
	for (unsigned i = 0; i < count; i++)
		check_reaches(vfs[i], domains[i]->base, buffers[i].bytes, PROBE);
	unmap(domains[0], domains[0]->base, buffers[0].size);
	check_refused(vfs[0], domains[0]->base, buffers[0].bytes, PROBE);
	for (unsigned i = 1; i < count; i++)
		check_reaches(vfs[i], domains[i]->base, buffers[i].bytes, PROBE);
	for (unsigned i = 0; i < count; i++)
		engine_close(vfs[i]);
}

static void test_vfs(struct engine *engine)
{
	char *total = format("%s/sriov_totalvfs", engine->sysfs), *enabled = format("%s/sriov_numvfs", engine->sysfs);

	if (!exists(total) || atoi(read_file(total)) < 3)
		skip("Linux sees fewer than three VFs on %s", engine->id);
	lab("defer", format("echo 0 >%s", enabled));
	write_file(enabled, "3");
	use_vfs(engine->id, 3);
	write_file(enabled, "0");
	check(!exists(format("%s/virtfn0", engine->sysfs)));
}

int main(int argc, char **argv)
{
	run_case(argv[1], "pci", CASE(ats), CASE(page_request), CASE(vfs));
	return 0;
}
