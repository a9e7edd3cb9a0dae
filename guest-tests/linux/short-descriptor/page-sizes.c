/*
 * @test short descriptors: each engine moves data through each of the four kinds of leaf
 * @iommu m4u omap
 * @guest-module
 * @devices dma-engine
 */
#include <stdio.h>
#include <string.h>

#include "lib/engine-module.h"

enum { PROBE = 256 };

static void test_leaves(struct engine *engine)
{
	static const char *const leaves[] = { "smallPage", "largePage", "section", "supersection" };
	struct domain *domain = new_attached_domain(engine);
	struct buffer buffer = new_buffer(engine, 4096);
	uint64_t bypassed = counter(engine->iommu, "bypassed");

	for (unsigned i = 0; i < sizeof(leaves) / sizeof(*leaves); i++) {
		uint64_t size = 4096ull << (4 * i), before = counter(engine->iommu, leaves[i]);

		check_reaches(engine, map_around(domain, domain->base, buffer, size), buffer.bytes, PROBE);
		check(counter(engine->iommu, leaves[i]) > before);
		unmap(domain, domain->base, size);
		lab("checkpoint");
	}
	check_equal(counter(engine->iommu, "bypassed"), bypassed);
	if (domain->base >> 32)
		check(counter(engine->iommu, "above4GiB") > 0);
}

int main(void)
{
	for (char *ids = lab("devices", "dma-engine"), *id; (id = strsep(&ids, "\n"));) {
		if (strcmp(id, find_engine(NULL)) && !exists(format("%s/iommu_group", fact(id, "sysfs"))))
			continue;
		struct engine *engine = engine_open(id);

		printf("on %s\n", id);
		test_leaves(engine);
		engine_close(engine);
	}
	return 0;
}
