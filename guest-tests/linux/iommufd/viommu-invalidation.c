/*
 * @test [tlb] iommufd's vIOMMU passes on each kind of TLB invalidation to the SMMU
 * @test [contexts] iommufd's vIOMMU passes on the invalidations of context descriptors
 * @test [atc] iommufd's vIOMMU passes on ATC invalidations, with and without a PASID
 * @test [stage_2] iommufd's unmap at stage 2 reaches what a nested SMMU and its device have cached
 * @test [batch] iommufd's vIOMMU takes a long batch of commands, and none that a guest may not send
 * @test [partial] iommufd's vIOMMU has run the commands that it counts as handled in a batch that it refuses
 * @iommu smmuv3
 * @needs pci
 * @devices dma-engine
 * @modules iommufd vfio-pci
 *
 * A page is moved by break-before-make: its descriptor is cleared, invalidated and written anew. If the invalidation is
 * lost, the device still reaches the old page.
 */
#include <unistd.h>

#include "cases.h"
#include "vsmmu.h"

#ifndef IOMMU_VIOMMU_ALLOC
int main(void)
{
	skip("the kernel's iommufd has no vIOMMU");
}
#else

enum { ASID = 0x21, SUBSTREAM = 2 };

static struct vsmmu *vsmmu;
static struct engine *engine;
static struct stage_1 space;

/* Maps a new page, and gets it into the caches. */
static void *map_and_use(struct stage_1 in, uint64_t address)
{
	void *page = stage_1_map(vsmmu, in, address);

	check_reaches(engine, address, page, PROBE);
	return page;
}

static void clear(struct stage_1 in, uint64_t address, unsigned level)
{
	*stage_1_entry(vsmmu, in, address, level) = 0;
}

static void test_tlb(void)
{
	static const enum command_opcode opcodes[] = { CMD_TLBI_NH_VA, CMD_TLBI_NH_VAA, CMD_TLBI_NH_ASID, CMD_TLBI_NH_ALL,
						       CMD_TLBI_NSNH_ALL };
	enum { RANGE_PAGES = 4, SCALE_SHIFT = 20, NUM_SHIFT = 12, TTL_LEVEL_3 = 3 << 8, TG_4K = 1 << 10 };

	vsmmu_attach(vsmmu, STE_STAGE_1);
	for (unsigned i = 0; i < sizeof(opcodes) / sizeof(*opcodes); i++) {
		map_and_use(space, ADDRESS);
		clear(space, ADDRESS, 3);
		vsmmu_invalidate(vsmmu, tlbi_command(opcodes[i], ASID, ADDRESS, true));
		lab("checkpoint");
	}

	/* A table goes, so the walk cache must forget it too. */
	void *page = map_and_use(space, ADDRESS);

	clear(space, ADDRESS, 2);
	vsmmu_invalidate(vsmmu, tlbi_command(CMD_TLBI_NH_VA, ASID, ADDRESS, false));
	check_refused(engine, ADDRESS, page, PROBE);
	if (!vsmmu->has_ranges)
		return;

	/* (NUM + 1) << SCALE pages. */
	command range = tlbi_command(CMD_TLBI_NH_VA, ASID, ADDRESS, true);

	range.cmd[0] |= 1 << NUM_SHIFT | 1 << SCALE_SHIFT;
	range.cmd[1] |= TTL_LEVEL_3 | TG_4K;
	for (int round = 0; round < 2; round++) {
		for (int i = 0; i < RANGE_PAGES; i++)
			map_and_use(space, ADDRESS + i * GRANULE);
		for (int i = 0; i < RANGE_PAGES; i++)
			clear(space, ADDRESS + i * GRANULE, 3);
		vsmmu_invalidate(vsmmu, range);
	}
}

static void test_contexts(void)
{
	static const enum command_opcode opcodes[] = { CMD_CFGI_CD, CMD_CFGI_CD_ALL };
	unsigned asid = ASID;

	vsmmu_attach(vsmmu, STE_STAGE_1);
	for (unsigned substream = 0; substream <= (vsmmu->has_substreams ? SUBSTREAM : 0); substream += SUBSTREAM) {
		engine->pasid = substream;
		for (int i = 0; i < 2; i++) {
			struct stage_1 next = stage_1_new(vsmmu, ++asid);
			command cfgi = cfgi_command(opcodes[i], substream);

			context_clear(vsmmu, substream);
			vsmmu_invalidate(vsmmu, cfgi);
			context_set(vsmmu, substream, next);
			vsmmu_invalidate(vsmmu, cfgi);
			void *page = map_and_use(next, ADDRESS);

			context_clear(vsmmu, substream);
			vsmmu_invalidate(vsmmu, cfgi);
			check_refused(engine, ADDRESS, page, PROBE);
			vsmmu_invalidate(vsmmu, tlbi_command(CMD_TLBI_NH_ASID, asid, 0, false));
		}
	}
}

static void check_atc_invalidation(struct stage_1 in, unsigned substream)
{
	engine->pasid = substream;
	void *page = map_and_use(in, ADDRESS), *neighbour = map_and_use(in, ADDRESS + GRANULE);
	unsigned held = engine_atc_entries(engine);

	check(held >= 2);
	clear(in, ADDRESS, 3);
	/* The TLB could refill the ATC, so its invalidation must be complete first. */
	vsmmu_invalidate(vsmmu, tlbi_command(CMD_TLBI_NH_VA, in.asid, ADDRESS, true));
	vsmmu_invalidate(vsmmu, atc_command(substream, ADDRESS, 0));
	check_equal(engine_atc_entries(engine), held - 1);
	check_refused(engine, ADDRESS, page, PROBE);
	check_reaches(engine, ADDRESS + GRANULE, neighbour, PROBE);
}

static void test_atc(void)
{
	enum { WHOLE_ATC = 52 };
	struct stage_1 other = stage_1_new(vsmmu, ASID + 1);

	if (!vsmmu->has_ats)
		skip("Linux uses no ATS with this device and SMMU");
	context_set(vsmmu, SUBSTREAM, other);
	vsmmu_attach(vsmmu, STE_STAGE_1_WITH_ATS);
	check_atc_invalidation(space, 0);
	if (vsmmu->has_substreams)
		check_atc_invalidation(other, SUBSTREAM);
	vsmmu_invalidate(vsmmu, atc_command(0, 0, WHOLE_ATC));
	check_equal(engine_atc_entries(engine), 0);
}

/* The host knows only the guest's physical address, but the caches hold the page under `address`. */
static void check_host_moves(uint64_t address, void *page)
{
	size_t size = getpagesize();
	void *replacement = allocate_pages(size, 0);

	check_reaches(engine, address, page, PROBE);
	iommufd_unmap(vsmmu->iommufd, vsmmu->ioas, guest_address(vsmmu, page), size);
	lab("checkpoint");
	check_refused(engine, address, page, PROBE);
	iommufd_map(vsmmu->iommufd, vsmmu->ioas, replacement, guest_address(vsmmu, page), size, IOMMUFD_READ_WRITE);
	check_reaches(engine, address, replacement, PROBE);
}

static void test_stage_2(void)
{
	void *page = guest_page(vsmmu);

	context_set(vsmmu, SUBSTREAM, space);
	vsmmu_attach(vsmmu, STE_BYPASS);
	check_host_moves(guest_address(vsmmu, page), page);
	vsmmu_attach(vsmmu, STE_STAGE_1);
	check_host_moves(ADDRESS, stage_1_map(vsmmu, space, ADDRESS));
	vsmmu_attach(vsmmu, STE_STAGE_1_WITH_ATS);
	check_host_moves(ADDRESS + GRANULE, stage_1_map(vsmmu, space, ADDRESS + GRANULE));
	engine->pasid = vsmmu->has_substreams ? SUBSTREAM : 0;
	check_host_moves(ADDRESS + 2 * GRANULE, stage_1_map(vsmmu, space, ADDRESS + 2 * GRANULE));
}

static uint64_t address_invalidations(void)
{
	return counter(engine->iommu, "CMD_TLBI_NH_VA");
}

static void check_refuses_command(command refused)
{
	unsigned count = 1;

	check_errno(vsmmu_try_invalidate(vsmmu, &refused, &count), EIO);
	check_equal(count, 0);
}

static void test_batch(void)
{
	/* More than twice what Linux's driver sends with one CMD_SYNC. */
	enum { COUNT = 150, CMD_TLBI_EL2_ALL = 0x20, CMD_TLBI_S12_VMALL = 0x28 };
	static const unsigned used[] = { 0, 62, 63, 64, COUNT - 1 };
	command commands[COUNT], stranger = cfgi_command(CMD_CFGI_CD, 0);
	unsigned count = COUNT;

	vsmmu_attach(vsmmu, STE_STAGE_1);
	for (unsigned i = 0; i < COUNT; i++)
		commands[i] = tlbi_command(CMD_TLBI_NH_VA, ASID, ADDRESS + i * GRANULE, true);
	for (unsigned i = 0; i < sizeof(used) / sizeof(*used); i++)
		map_and_use(space, ADDRESS + used[i] * GRANULE);
	for (unsigned i = 0; i < COUNT; i++)
		clear(space, ADDRESS + i * GRANULE, 3);
	uint64_t before = address_invalidations();

	check_call(vsmmu_try_invalidate(vsmmu, commands, &count));
	check_equal(count, COUNT);
	check(address_invalidations() - before >= COUNT);

	stranger.cmd[0] ^= 1ull << 32;
	check_refuses_command(stranger);
	check_refuses_command(cfgi_command(CMD_CFGI_STE, 0));
	check_refuses_command((command){ { CMD_TLBI_EL2_ALL } });
	check_refuses_command((command){ { CMD_TLBI_S12_VMALL } });
	for (unsigned i = 0; i < sizeof(used) / sizeof(*used); i++)
		map_and_use(space, ADDRESS + used[i] * GRANULE);
}

/* A monitor moves its guest's queue past the commands that were handled, and never sends them again. */
static void test_partial(void)
{
	command commands[] = { tlbi_command(CMD_TLBI_NH_VA, ASID, ADDRESS, true), cfgi_command(CMD_CFGI_STE, 0) };
	unsigned handled = 2;

	vsmmu_attach(vsmmu, STE_STAGE_1);
	map_and_use(space, ADDRESS);
	clear(space, ADDRESS, 3);
	uint64_t before = address_invalidations();

	check_errno(vsmmu_try_invalidate(vsmmu, commands, &handled), EIO);
	uint64_t sent = address_invalidations() - before;

	vsmmu_invalidate(vsmmu, commands[0]);
	check(handled < 2);
	if (sent < handled)
		fail("IOMMU_HWPT_INVALIDATE counts the command before a refused one as handled, but the SMMU never got it");
	map_and_use(space, ADDRESS);
}

int main(int argc, char **argv)
{
	vsmmu = vsmmu_open(iommufd_open(), find_engine("pci"));
	engine = &vsmmu->engine;
	space = stage_1_new(vsmmu, ASID);
	context_set(vsmmu, 0, space);
	RUN_CASE(argv[1], CASE(tlb), CASE(contexts), CASE(atc), CASE(stage_2), CASE(batch), CASE(partial));
	return 0;
}
#endif
