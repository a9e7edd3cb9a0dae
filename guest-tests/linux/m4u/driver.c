/*
 * @test [report] M4U: the driver names the address, direction, layer, larb and port of a fault
 * @test [neighbours] M4U: a page that was prefetched as invalid works once it is mapped
 * @test [gate] M4U: a runtime suspend stops the clock, and nothing touches the M4U meanwhile
 * @iommu m4u
 * @guest-module
 * @devices dma-engine
 */
#include <stdio.h>
#include <string.h>

#include "lib/engine-module.h"

#define MIB (1ull << 20)

enum { PAGE = 4096, PROBE = 64 };

static bool is_reported(struct engine *engine, uint64_t iova, bool write, unsigned layer)
{
	/* With 32-bit IOVAs the driver prints the layer and the direction as part of the address. */
	char *line = format("iova=%#llx[0-3] pa=0x0 master=\\w+\\(larb=%s port=%s\\) layer=%u %s", (unsigned long long)iova >> 4,
			    fact(engine->id, "larb"), fact(engine->id, "port"), layer, write ? "write" : "read");

	if (write)
		engine_fill(engine, iova, 0xff, PROBE);
	else
		engine_checksum(engine, iova, PROBE);
	return within(0.5, dmesg_has(line));
}

static void check_reports(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	struct buffer page = new_buffer(engine, PAGE);
	uint64_t iova = domain->base + 0x7654000;

	printf("%s at %#llx\n", engine->id, (unsigned long long)iova);
	map_buffer(domain, iova, page);
	check_reaches(engine, iova, page.bytes, PAGE);
	unmap(domain, iova, PAGE);
	memset(page.bytes, 0, PAGE);
	wait_until(is_reported(engine, iova, true, 1));
	wait_until(is_reported(engine, iova + MIB, false, 0));
	check(is_filled(page.bytes, PAGE, 0));
}

/* Each engine is on another larb, and on an MT8192 in another 4 GiB. */
static void test_report(struct engine *first)
{
	allow_fault_reports();
	for (char *ids = lab("devices", "dma-engine"), *id; (id = strsep(&ids, "\n"));) {
		if (!strcmp(id, first->id) || !exists(format("%s/iommu_group", fact(id, "sysfs"))))
			continue;
		struct engine *engine = engine_open(id);

		check_reports(engine);
		engine_close(engine);
	}
	check_reports(first);
}

static void test_neighbours(struct engine *engine)
{
	struct domain *domain = new_attached_domain(engine);
	struct buffer a = new_buffer(engine, PAGE), b = new_buffer(engine, PAGE);
	uint64_t base = domain->base + 512 * MIB, faults = counter(engine->iommu, "faults");
	/* Each is in a line that the access before it has brought in: of level 2, of level 1, and so again. */
	const uint64_t offsets[] = { 0, PAGE, MIB, MIB + 7 * PAGE, 7 * MIB };

	for (unsigned i = 0; i < sizeof(offsets) / sizeof(*offsets); i++) {
		struct buffer buffer = i % 2 ? a : b;

		map_buffer(domain, base + offsets[i], buffer);
		lab("checkpoint");
		check_reaches(engine, base + offsets[i], buffer.bytes, PROBE);
	}
	check_equal(counter(engine->iommu, "faults"), faults);
}

static void test_gate(struct engine *engine)
{
	const char *clock = fact(engine->iommu, "clock"), *power = fact(engine->iommu, "power");

	if (!strcmp(clock, "none"))
		skip("the M4U has no clock gate");
	bool loses_power = strcmp(power, "none") && !strcmp(fact(clock, "parent"), power);
	struct domain *domain = new_attached_domain(engine);
	struct buffer kept = new_buffer(engine, PAGE), old = new_buffer(engine, PAGE), new = new_buffer(engine, PAGE);
	uint64_t changed = domain->base + PAGE;

	map_buffer(domain, domain->base, kept);
	map_buffer(domain, changed, old);
	for (unsigned round = 0; round < 2; round++) {
		engine_fill(engine, domain->base, 0, 2 * PAGE);
		check(counter(clock, "isOpen"));
		uint64_t wipes = counter(engine->iommu, "wipes");

		engine_suspend(engine);
		wait_until(!counter(loses_power ? power : clock, "isOpen"));
		check_equal(counter(engine->iommu, "wipes") - wipes, loses_power);
		uint64_t opened = counter(clock, "opened");

		unmap(domain, changed, PAGE);
		map_buffer(domain, changed, round ? old : new);
		check_equal(counter(clock, "opened"), opened);
		engine_resume(engine);
		lab("checkpoint");
		check_reaches(engine, changed, round ? old.bytes : new.bytes, PAGE);
		check_reaches(engine, domain->base, kept.bytes, PAGE);
	}
	/* The protect buffer and the interrupt have to come back too. */
	allow_fault_reports();
	uint64_t flushes = counter(engine->iommu, "fullFlushes");

	engine_fill(engine, changed + PAGE, 0, PROBE);
	wait_until(counter(engine->iommu, "fullFlushes") > flushes);
}

int main(int argc, char **argv)
{
	run_case(argv[1], "platform", CASE(report), CASE(neighbours), CASE(gate));
	return 0;
}
