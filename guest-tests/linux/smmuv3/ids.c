/*
 * @test SMMU: more domains come and go than there are ASIDs or VMIDs
 * @iommu smmuv3
 * @guest-module
 * @devices dma-engine
 */
#include <string.h>

#include "lib/engine-module.h"

enum { IDS = 256, EXTRA_ROUNDS = 2, PROBE = 64 };

/* Rounds take turns with two buffers at one address, so that a translation left under a reused ID shows. */
static void test_ids(struct engine *engine)
{
	const char *features = fact(engine->iommu, "features");
	const char *width = strstr(features, "\"stage1\":true") ? "asidBits" : "vmidBits";
	struct buffer buffers[2];

	if (!strstr(features, format("\"%s\":8", width)))
		skip("it needs an SMMU with %s=8", width);
	for (unsigned round = 0; round < IDS + EXTRA_ROUNDS; round++) {
		struct domain *domain = new_domain(engine);

		attach(domain, 0);
		if (round < 2)
			buffers[round] = new_buffer(engine, domain->page_size);
		map_buffer(domain, domain->base, buffers[round % 2]);
		check_reaches(engine, domain->base, buffers[round % 2].bytes, PROBE);
		free_domain(domain);
		/* Without the plugin, a leak is named just before the IDs run out, which the kernel may not survive. */
		lab("checkpoint");
	}
}

int main(void)
{
	run_case("ids", "pci", CASE(ids));
	return 0;
}
