/*
 * @test SMMU: Linux uses the stage, the ranges, the syncs and the ATS that the hardware offers
 * @iommu smmuv3
 * @devices dma-engine
 * @modules vfio-pci vfio_iommu_type1
 */
#include <string.h>
#include <unistd.h>

#include "lib/engine.h"
#include "lib/vfio.h"

enum { IOVA = 0x40000000, PAGES = 8, PROBE = 64 };

static const char *smmu;

static bool has(const char *feature)
{
	return strstr(fact(smmu, "features"), format("\"%s\":true", feature));
}

/* Whether a counter goes up during a statement. */
#define raises(name, statement)                          \
	({                                               \
		uint64_t before_ = counter(smmu, name);  \
		statement;                               \
		counter(smmu, name) > before_;           \
	})

int main(void)
{
	char *id = find_engine("pci");
	size_t size = PAGES * getpagesize();
	uint8_t *memory = allocate_pages(size, 0);
	struct vfio vfio = vfio_open(fact(id, "sysfs"));
	struct engine engine = engine_through_vfio(id, vfio.device);

	smmu = engine.iommu;
	if (!has_counters(smmu))
		skip("%s has no counters", smmu);
	vfio_map(vfio, memory, IOVA, size, VFIO_READ_WRITE);
	check(raises(has("stage1") ? "stage1" : "stage2", check_reaches(&engine, IOVA, memory, size)));
	check(raises("atsTranslated", engine_fill(&engine, IOVA, 1, size)) == engine_uses_ats(&engine));

	uint64_t ranges = counter(smmu, "rangeInvalidations"), msis = counter(smmu, "msis");

	check(raises("CMD_ATC_INV", vfio_unmap(vfio, IOVA, size)) == engine_uses_ats(&engine));
	check((counter(smmu, "rangeInvalidations") > ranges) == has("rangeInvalidation"));
	/* A kernel may have been told not to wait for its syncs by MSI. */
	check(counter(smmu, "msis") == msis || has("msi"));
	check(raises("F_TRANSLATION", check_refused(&engine, IOVA, memory, PROBE)));
	return 0;
}
