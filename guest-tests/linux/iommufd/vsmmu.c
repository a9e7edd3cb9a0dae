#include "vsmmu.h"

#include <stdlib.h>
#include <unistd.h>

#ifdef IOMMU_VIOMMU_ALLOC

#define BIT(number) (1ull << (number))
#define FIELD(value, high, low) ((value) >> (low) & (BIT((high) - (low) + 1) - 1))

enum { RAM_BASE = 0x10000000, RAM_PAGES = 64, INPUT_BITS = 39, CD_WORDS = 8 };
enum { STALL_OPTIONAL = 0, STALL_FORCED = 2, OAS_48_BITS = 5 };
/* Inner and outer write-back, inner shareable: the three fields stand side by side in an STE and in a CD. */
enum { WALK_ATTRIBUTES = 1 | 1 << 2 | 3 << 4 };
enum { PTE_TABLE_OR_PAGE = 3, PTE_UNPRIVILEGED = 1 << 6, PTE_INNER_SHAREABLE = 3 << 8, PTE_NOT_GLOBAL = 1 << 11 };

static unsigned stall_model(const struct vsmmu *vsmmu)
{
	return FIELD(vsmmu->hardware.idr[0], 25, 24);
}

static void read_hardware(struct vsmmu *vsmmu)
{
	struct iommu_hw_info info = {
		.size = sizeof(info),
		.dev_id = vsmmu->device.id,
		.data_len = sizeof(vsmmu->hardware),
		.data_uptr = (uintptr_t)&vsmmu->hardware,
	};
	const uint32_t *idr = vsmmu->hardware.idr;

	check_call(ioctl(vsmmu->iommufd, IOMMU_GET_HW_INFO, &info));
	if (info.out_data_type != IOMMU_HW_INFO_TYPE_ARM_SMMUV3)
		skip("the kernel has no vIOMMU for the SMMU (CONFIG_ARM_SMMU_V3_IOMMUFD)");
	if (FIELD(idr[0], 1, 0) != 3)
		skip("the SMMU has only one stage");
	if (!FIELD(idr[5], 4, 4) || stall_model(vsmmu) == STALL_FORCED)
		skip("the test's stage 1 needs the 4 KiB granule, and faults that do not stall");
	vsmmu->has_ranges = FIELD(idr[3], 10, 10);
	vsmmu->has_substreams = FIELD(idr[1], 10, 6) >= SUBSTREAM_BITS &&
				atoi(fact(vsmmu->engine.id, "pasidBits")) >= SUBSTREAM_BITS;
}

/*
 * Linux nests only if a guest cannot make DMA bypass the caches. That takes forced write-back (IDR3.FWB), or a root
 * complex that ACPI calls CANWBS. It also refuses on parts with certain errata. Any other refusal is a failure.
 */
static void skip_unless_nesting_is_due(const struct vsmmu *vsmmu, int result)
{
	if (result >= 0)
		return;
	if (errno == ENOTTY)
		skip("the kernel's iommufd has no vIOMMU");
	if (errno == EOPNOTSUPP && !FIELD(vsmmu->hardware.idr[3], 8, 8))
		skip("Linux does not nest on an SMMU without forced write-back");
	if (errno == EOPNOTSUPP && vsmmu->hardware.iidr)
		skip("Linux does not nest on the part with IIDR %#x", vsmmu->hardware.iidr);
	fail("Linux refuses to nest on an SMMU that has both stages and forced write-back: %m");
}

struct vsmmu *vsmmu_open(int iommufd, const char *engine_id)
{
	struct vsmmu *vsmmu = calloc(1, sizeof(*vsmmu));

	vsmmu->iommufd = iommufd;
	vsmmu->device = iommufd_bind(iommufd, fact(engine_id, "sysfs"));
	vsmmu->engine = engine_through_vfio(engine_id, vsmmu->device.fd);
	if (!engine_is_behind(&vsmmu->engine, "smmuv3"))
		skip("%s is not behind an SMMUv3", engine_id);
	read_hardware(vsmmu);
	vsmmu->ioas = iommufd_alloc_ioas(iommufd);
	struct iommu_hwpt_alloc parent = {
		.size = sizeof(parent), .flags = IOMMU_HWPT_ALLOC_NEST_PARENT, .dev_id = vsmmu->device.id, .pt_id = vsmmu->ioas
	};

	skip_unless_nesting_is_due(vsmmu, ioctl(iommufd, IOMMU_HWPT_ALLOC, &parent));
	vsmmu->parent = parent.out_hwpt_id;
	vsmmu->viommu = vsmmu_try_alloc_viommu(vsmmu, vsmmu->parent);
	skip_unless_nesting_is_due(vsmmu, vsmmu->viommu);
	vsmmu->vdevice = check_call(vsmmu_try_alloc_vdevice(vsmmu, VIRTUAL_STREAM));

	/* Linux turns ATS on for stage 2 alone, if it can at all. */
	iommufd_attach(vsmmu->device, vsmmu->parent);
	vsmmu->has_ats = engine_uses_ats(&vsmmu->engine);
	iommufd_detach(vsmmu->device);

	vsmmu->ram = allocate_pages(RAM_PAGES * getpagesize(), 0);
	vsmmu->context_table = guest_page(vsmmu);
	return vsmmu;
}

int vsmmu_try_alloc_viommu(const struct vsmmu *vsmmu, uint32_t parent)
{
	struct iommu_viommu_alloc alloc = {
		.size = sizeof(alloc), .type = IOMMU_VIOMMU_TYPE_ARM_SMMUV3, .dev_id = vsmmu->device.id, .hwpt_id = parent
	};

	return ioctl(vsmmu->iommufd, IOMMU_VIOMMU_ALLOC, &alloc) ?: (int)alloc.out_viommu_id;
}

int vsmmu_try_alloc_vdevice(const struct vsmmu *vsmmu, uint64_t stream)
{
	struct iommu_vdevice_alloc alloc = {
		.size = sizeof(alloc), .viommu_id = vsmmu->viommu, .dev_id = vsmmu->device.id, .virt_id = stream
	};

	return ioctl(vsmmu->iommufd, IOMMU_VDEVICE_ALLOC, &alloc) ?: (int)alloc.out_vdevice_id;
}

int vsmmu_try_alloc_nested(const struct vsmmu *vsmmu, struct iommu_hwpt_arm_smmuv3 ste)
{
	struct iommu_hwpt_alloc alloc = {
		.size = sizeof(alloc),
		.dev_id = vsmmu->device.id,
		.pt_id = vsmmu->viommu,
		.data_type = IOMMU_HWPT_DATA_ARM_SMMUV3,
		.data_len = sizeof(ste),
		.data_uptr = (uintptr_t)&ste,
	};

	return ioctl(vsmmu->iommufd, IOMMU_HWPT_ALLOC, &alloc) ?: (int)alloc.out_hwpt_id;
}

struct iommu_hwpt_arm_smmuv3 vsmmu_ste(const struct vsmmu *vsmmu, enum ste_kind kind)
{
	enum { V = 1, CONFIG_BYPASS = 4 << 1, CONFIG_STAGE_1 = 5 << 1, S1CDMAX_SHIFT = 59 };
	enum { S1DSS_SUBSTREAM_0 = 2, S1STALLD = 1 << 27, EATS_FULL = 1 << 28 };
	struct iommu_hwpt_arm_smmuv3 ste = { { kind == STE_INVALID ? 0 : V } };

	if (kind == STE_BYPASS)
		ste.ste[0] |= CONFIG_BYPASS;
	if (kind < STE_STAGE_1)
		return ste;
	ste.ste[0] |= CONFIG_STAGE_1 | guest_address(vsmmu, vsmmu->context_table);
	ste.ste[1] = WALK_ATTRIBUTES << 2 | (stall_model(vsmmu) == STALL_OPTIONAL ? S1STALLD : 0) |
		     (kind == STE_STAGE_1_WITH_ATS ? EATS_FULL : 0);
	if (vsmmu->has_substreams) {
		ste.ste[0] |= (uint64_t)SUBSTREAM_BITS << S1CDMAX_SHIFT;
		ste.ste[1] |= S1DSS_SUBSTREAM_0;
	}
	return ste;
}

uint32_t vsmmu_attach(const struct vsmmu *vsmmu, enum ste_kind kind)
{
	return iommufd_attach(vsmmu->device, check_call(vsmmu_try_alloc_nested(vsmmu, vsmmu_ste(vsmmu, kind))));
}

void *guest_page(struct vsmmu *vsmmu)
{
	size_t size = getpagesize();
	uint8_t *page = vsmmu->ram + vsmmu->used;

	vsmmu->used += size;
	check(vsmmu->used <= RAM_PAGES * size);
	iommufd_map(vsmmu->iommufd, vsmmu->ioas, page, guest_address(vsmmu, page), size, IOMMUFD_READ_WRITE);
	return page;
}

uint64_t guest_address(const struct vsmmu *vsmmu, const volatile void *pointer)
{
	return RAM_BASE + ((const volatile uint8_t *)pointer - vsmmu->ram);
}

struct stage_1 stage_1_new(struct vsmmu *vsmmu, unsigned asid)
{
	return (struct stage_1){ guest_page(vsmmu), asid };
}

volatile uint64_t *stage_1_entry(struct vsmmu *vsmmu, struct stage_1 space, uint64_t address, unsigned level)
{
	volatile uint64_t *table = space.root;

	if (level > 1) {
		volatile uint64_t *above = stage_1_entry(vsmmu, space, address, level - 1);

		if (!*above)
			*above = guest_address(vsmmu, guest_page(vsmmu)) | PTE_TABLE_OR_PAGE;
		table = (uint64_t *)(vsmmu->ram + (*above - PTE_TABLE_OR_PAGE - RAM_BASE));
	}
	return &table[address >> (12 + 9 * (3 - level)) & 511];
}

uint64_t page_descriptor(uint64_t output_address)
{
	return output_address | PTE_TABLE_OR_PAGE | PTE_UNPRIVILEGED | PTE_INNER_SHAREABLE | PTE_ACCESSED | PTE_NOT_GLOBAL;
}

void *stage_1_map(struct vsmmu *vsmmu, struct stage_1 space, uint64_t address)
{
	void *page = guest_page(vsmmu);

	*stage_1_entry(vsmmu, space, address, 3) = page_descriptor(guest_address(vsmmu, page));
	return page;
}

void context_set(const struct vsmmu *vsmmu, unsigned substream, struct stage_1 space)
{
	const uint64_t epd1 = BIT(30), valid = BIT(31), aa64 = BIT(41), record = BIT(45), abort = BIT(46), aset = BIT(47);
	const uint64_t oas = FIELD(vsmmu->hardware.idr[5], 2, 0), ips = oas < OAS_48_BITS ? oas : OAS_48_BITS;
	const uint64_t mair_write_back = 0xff;
	volatile uint64_t *cd = vsmmu->context_table + substream * CD_WORDS;

	cd[1] = guest_address(vsmmu, space.root);
	cd[3] = mair_write_back;
	__sync_synchronize();
	cd[0] = (64 - INPUT_BITS) | WALK_ATTRIBUTES << 8 | epd1 | valid | ips << 32 | aa64 | record | abort | aset |
		(uint64_t)space.asid << 48;
}

void context_clear(const struct vsmmu *vsmmu, unsigned substream)
{
	vsmmu->context_table[substream * CD_WORDS] = 0;
}

command tlbi_command(enum command_opcode opcode, unsigned asid, uint64_t address, bool leaf)
{
	command tlbi = { { opcode } };

	if (opcode != CMD_TLBI_NSNH_ALL)
		tlbi.cmd[0] |= (uint64_t)VIRTUAL_VMID << 32;
	if (opcode == CMD_TLBI_NH_ASID || opcode == CMD_TLBI_NH_VA)
		tlbi.cmd[0] |= (uint64_t)asid << 48;
	if (opcode == CMD_TLBI_NH_VA || opcode == CMD_TLBI_NH_VAA)
		tlbi.cmd[1] = address | leaf;
	return tlbi;
}

command cfgi_command(enum command_opcode opcode, unsigned substream)
{
	bool one = opcode == CMD_CFGI_CD;

	/* The second word is Leaf. */
	return (command){ { opcode | (one ? substream << 12 : 0) | (uint64_t)VIRTUAL_STREAM << 32, one } };
}

command atc_command(unsigned substream, uint64_t address, unsigned log2_pages)
{
	const uint64_t ssv = BIT(11);

	return (command){ { CMD_ATC_INV | (substream ? ssv | substream << 12 : 0) | (uint64_t)VIRTUAL_STREAM << 32,
			    address | log2_pages } };
}

int vsmmu_try_invalidate(const struct vsmmu *vsmmu, const command *commands, unsigned *count)
{
	struct iommu_hwpt_invalidate request = {
		.size = sizeof(request),
		.hwpt_id = vsmmu->viommu,
		.data_uptr = (uintptr_t)commands,
		.data_type = IOMMU_VIOMMU_INVALIDATE_DATA_ARM_SMMUV3,
		.entry_len = sizeof(*commands),
		.entry_num = *count,
	};
	int result = ioctl(vsmmu->iommufd, IOMMU_HWPT_INVALIDATE, &request);

	*count = request.entry_num;
	return result;
}

void vsmmu_invalidate(const struct vsmmu *vsmmu, command one)
{
	unsigned count = 1;

	if (vsmmu_try_invalidate(vsmmu, &one, &count) < 0)
		fail("the vIOMMU refuses the command %#llx %#llx: %m", one.cmd[0], one.cmd[1]);
	check_equal(count, 1);
}

#endif
