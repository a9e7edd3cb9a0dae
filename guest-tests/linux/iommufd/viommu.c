/*
 * @test [objects] iommufd's vIOMMU and vDEVICE last while they are in use, and can be made anew
 * @test [streams] iommufd nests on an SMMU with stage 1, bypass and abort, in any order
 * @test [guests] iommufd keeps apart two vIOMMUs whose guests use the same StreamID and ASID
 * @test [interrupts] iommufd maps a nested device's MSI doorbell at stage 2
 * @iommu smmuv3
 * @needs pci
 * @devices dma-engine
 * @modules iommufd vfio-pci
 */
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "cases.h"
#include "vsmmu.h"

#ifndef IOMMU_VIOMMU_ALLOC
int main(void)
{
	skip("the kernel's iommufd has no vIOMMU");
}
#else

enum { ASID = 1 };

static struct vsmmu *vsmmu;
static struct engine *engine;
static struct stage_1 space;
/* At ADDRESS. */
static void *data;

static int try_cfgi_cd(void)
{
	command cfgi = cfgi_command(CMD_CFGI_CD, 0);

	return vsmmu_try_invalidate(vsmmu, &cfgi, &(unsigned){ 1 });
}

static void check_refuses_ste(unsigned word, uint64_t flipped)
{
	struct iommu_hwpt_arm_smmuv3 ste = vsmmu_ste(vsmmu, STE_STAGE_1);

	ste.ste[word] ^= flipped;
	check_errno(vsmmu_try_alloc_nested(vsmmu, ste), EIO);
}

static void test_objects(void)
{
	enum { CONFIG_STAGE_2 = 2 << 1, S2FWB = 1 << 25, EATS_SPLIT = 2 << 28 };
	int iommufd = vsmmu->iommufd;
	uint32_t nested = vsmmu_attach(vsmmu, STE_STAGE_1), plain = iommufd_alloc_hwpt(iommufd, vsmmu->device, vsmmu->ioas, 0);

	check(strstr(fact(engine->iommu, "features"), format("\"sidBits\":%u,", vsmmu->hardware.idr[1] & 63)));
	check_errno(vsmmu_try_alloc_viommu(vsmmu, plain), EINVAL);
	check_errno(vsmmu_try_alloc_vdevice(vsmmu, VIRTUAL_STREAM), EEXIST);
	check_refuses_ste(0, CONFIG_STAGE_2);
	check_refuses_ste(1, S2FWB);
	check_refuses_ste(1, EATS_SPLIT);
	check_errno(iommufd_try_destroy(iommufd, nested), EBUSY);
	check_errno(iommufd_try_destroy(iommufd, vsmmu->viommu), EBUSY);
	check_errno(iommufd_try_destroy(iommufd, vsmmu->parent), EBUSY);
	check_reaches(engine, ADDRESS, data, PROBE);

	/* The guest gives up its stage 1. Without the vDEVICE, its StreamID means nothing. */
	iommufd_attach(vsmmu->device, vsmmu->parent);
	vsmmu_invalidate(vsmmu, tlbi_command(CMD_TLBI_NSNH_ALL, 0, 0, false));
	iommufd_destroy(iommufd, nested);
	check_call(try_cfgi_cd());
	iommufd_destroy(iommufd, vsmmu->vdevice);
	check_errno(try_cfgi_cd(), EIO);
	iommufd_destroy(iommufd, vsmmu->viommu);
	check_reaches(engine, guest_address(vsmmu, data), data, PROBE);

	vsmmu->viommu = check_call(vsmmu_try_alloc_viommu(vsmmu, vsmmu->parent));
	check_call(vsmmu_try_alloc_vdevice(vsmmu, VIRTUAL_STREAM));
	vsmmu_attach(vsmmu, STE_STAGE_1);
	check_reaches(engine, ADDRESS, data, PROBE);
}

static void check_stream_is(enum ste_kind kind)
{
	uint64_t reached = kind == STE_BYPASS ? guest_address(vsmmu, data) : ADDRESS;

	if (kind >= STE_STAGE_1)
		check_equal(engine_uses_ats(engine), kind == STE_STAGE_1_WITH_ATS && vsmmu->has_ats);
	if (kind != STE_BYPASS)
		check_refused(engine, guest_address(vsmmu, data), data, PROBE);
	if (kind < STE_STAGE_1)
		check_refused(engine, ADDRESS, data, PROBE);
	/* An engine whose translation request was unsupported uses no ATS until then. */
	engine_reset(engine);
	if (kind >= STE_BYPASS)
		check_reaches(engine, reached, data, PROBE);
}

static void test_streams(void)
{
	/* Each kind that translates follows each other one, and an abort. */
	static const enum ste_kind tour[] = {
		STE_ABORT,   STE_STAGE_1, STE_BYPASS,  STE_STAGE_1_WITH_ATS, STE_STAGE_1, STE_STAGE_1_WITH_ATS, STE_BYPASS,
		STE_STAGE_1, STE_INVALID, STE_BYPASS,  STE_ABORT,            STE_STAGE_1_WITH_ATS, STE_ABORT,
	};
	uint64_t before = counter(engine->iommu, "nested");
	uint32_t old = 0;

	for (unsigned i = 0; i < sizeof(tour) / sizeof(*tour); i++) {
		uint32_t nested = vsmmu_attach(vsmmu, tour[i]);

		if (old)
			iommufd_destroy(vsmmu->iommufd, old);
		old = nested;
		lab("checkpoint");
		check_stream_is(tour[i]);
	}
	check(counter(engine->iommu, "nested") > before);
}

static char *find_second_engine(void)
{
	char *rest = lab("devices", "dma-engine");

	for (char *id; (id = strsep(&rest, "\n")) && *id;) {
		char *sysfs = fact(id, "sysfs");

		if (strcmp(id, engine->id) && strstr(sysfs, "/pci/") && exists(format("%s/iommu_group", sysfs)))
			return id;
	}
	skip("the machine has no second PCI dma-engine behind an IOMMU");
}

static void test_guests(void)
{
	struct vsmmu *guests[] = { vsmmu, vsmmu_open(vsmmu->iommufd, find_second_engine()) };
	struct stage_1 spaces[] = { space, stage_1_new(guests[1], ASID) };
	void *pages[] = { data, stage_1_map(guests[1], spaces[1], ADDRESS) };

	context_set(guests[1], 0, spaces[1]);
	for (int i = 0; i < 2; i++)
		vsmmu_attach(guests[i], STE_STAGE_1);
	for (int changed = 0; changed < 2; changed++) {
		struct vsmmu *guest = guests[changed];

		for (int i = 0; i < 2; i++)
			check_reaches(&guests[i]->engine, ADDRESS, pages[i], PROBE);
		context_clear(guest, 0);
		vsmmu_invalidate(guest, cfgi_command(CMD_CFGI_CD, 0));
		vsmmu_invalidate(guest, tlbi_command(CMD_TLBI_NH_ASID, ASID, 0, false));
		check_refused(&guest->engine, ADDRESS, pages[changed], PROBE);
		check_reaches(&guests[!changed]->engine, ADDRESS, pages[!changed], PROBE);

		pages[changed] = stage_1_map(guest, spaces[changed], ADDRESS);
		context_set(guest, 0, spaces[changed]);
		vsmmu_invalidate(guest, cfgi_command(CMD_CFGI_CD, 0));
		check_reaches(&guest->engine, ADDRESS, pages[changed], PROBE);
	}
}

/* The host chooses the doorbell's address in a window, which a guest is told to map one to one. */
static void map_msi_window(void)
{
	char *rest = read_file(format("%s/iommu_group/reserved_regions", engine->sysfs)), kind[32];
	unsigned long long first, last;

	for (char *line; (line = strsep(&rest, "\n"));) {
		if (sscanf(line, "%llx %llx %31s", &first, &last, kind) != 3 || strcmp(kind, "msi"))
			continue;
		for (uint64_t address = first; address < last; address += GRANULE)
			*stage_1_entry(vsmmu, space, address, 3) = page_descriptor(address);
		return;
	}
	skip("the device's MSIs are not translated");
}

static void test_interrupts(void)
{
	int event;

#ifndef IOMMU_VEVENTQ_ALLOC
	/* Nothing tells a program whether the kernel does this. It has done so for as long as it has had event queues. */
	skip("the kernel's iommufd maps no MSI doorbell for a nested device");
#endif
	map_msi_window();
	vsmmu_attach(vsmmu, STE_STAGE_1);
	vfio_enable_interrupts(vsmmu->device.fd, VFIO_PCI_MSIX_IRQ_INDEX, 1, &event);
	check_interrupt(engine, event);
	vsmmu_attach(vsmmu, STE_BYPASS);
	check_interrupt(engine, event);

	/* A page table that is made later needs the doorbell at the same address. */
	iommufd_attach(vsmmu->device, iommufd_alloc_ioas(vsmmu->iommufd));
	check_interrupt(engine, event);
}

int main(int argc, char **argv)
{
	vsmmu = vsmmu_open(iommufd_open(), find_engine("pci"));
	engine = &vsmmu->engine;
	space = stage_1_new(vsmmu, ASID);
	data = stage_1_map(vsmmu, space, ADDRESS);
	context_set(vsmmu, 0, space);
	RUN_CASE(argv[1], CASE(objects), CASE(streams), CASE(guests), CASE(interrupts));
	return 0;
}
#endif
