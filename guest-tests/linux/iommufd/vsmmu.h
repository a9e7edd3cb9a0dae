/*
 * A virtual SMMUv3 on an iommufd vIOMMU. The test plays both a virtual machine monitor and its guest: the guest's RAM is
 * mapped at stage 2, and holds a linear table of context descriptors and stage 1 tables that the test writes itself.
 * Stage 1 has the 4 KiB granule and three levels.
 */
#ifndef IOMMULAB_VSMMU_H
#define IOMMULAB_VSMMU_H

#include "lib/engine.h"
#include "lib/iommufd.h"

#ifdef IOMMU_VIOMMU_ALLOC

enum { GRANULE = 4096, PROBE = 64, SUBSTREAM_BITS = 2 };
/* The guest's own names, which the kernel must replace with the hardware's. */
enum { VIRTUAL_STREAM = 0xabc, VIRTUAL_VMID = 0x5a };

/* Where tests map pages at stage 1. It starts a last-level table. */
#define ADDRESS 0x4080200000ull

enum ste_kind { STE_INVALID, STE_ABORT, STE_BYPASS, STE_STAGE_1, STE_STAGE_1_WITH_ATS };

enum { PTE_READ_ONLY = 1 << 7, PTE_ACCESSED = 1 << 10 };

enum command_opcode {
	CMD_CFGI_STE = 0x03,
	CMD_CFGI_CD = 0x05,
	CMD_CFGI_CD_ALL = 0x06,
	CMD_TLBI_NH_ALL = 0x10,
	CMD_TLBI_NH_ASID = 0x11,
	CMD_TLBI_NH_VA = 0x12,
	CMD_TLBI_NH_VAA = 0x13,
	CMD_TLBI_NSNH_ALL = 0x30,
	CMD_ATC_INV = 0x40,
};

typedef struct iommu_viommu_arm_smmuv3_invalidate command;

struct vsmmu {
	int iommufd;
	struct iommufd_device device;
	struct engine engine;
	/* The IDs of iommufd's objects. */
	uint32_t ioas, parent, viommu, vdevice;
	struct iommu_hw_info_arm_smmuv3 hardware;
	/* Whether the SMMU, and the engine too where that matters, have these. */
	bool has_ranges, has_ats, has_substreams;
	/* The guest's RAM, of which `used` bytes are given out. */
	uint8_t *ram;
	size_t used;
	volatile uint64_t *context_table;
};

struct stage_1 {
	volatile uint64_t *root;
	unsigned asid;
};

/* Gives an engine a vIOMMU and a vDEVICE, and attaches nothing. Skips the test if the kernel or the SMMU cannot nest. */
struct vsmmu *vsmmu_open(int iommufd, const char *engine_id);

/* These return the new object's ID, or -1 with errno set. */

int vsmmu_try_alloc_viommu(const struct vsmmu *vsmmu, uint32_t parent);
int vsmmu_try_alloc_vdevice(const struct vsmmu *vsmmu, uint64_t stream);
int vsmmu_try_alloc_nested(const struct vsmmu *vsmmu, struct iommu_hwpt_arm_smmuv3 ste);

struct iommu_hwpt_arm_smmuv3 vsmmu_ste(const struct vsmmu *vsmmu, enum ste_kind kind);
/* Attaches the engine to a new nested page table, and returns its ID. */
uint32_t vsmmu_attach(const struct vsmmu *vsmmu, enum ste_kind kind);

/* A page of the guest's RAM, which is a mapping of its own at stage 2. */
void *guest_page(struct vsmmu *vsmmu);
uint64_t guest_address(const struct vsmmu *vsmmu, const volatile void *pointer);

/* None of these invalidates anything. */

struct stage_1 stage_1_new(struct vsmmu *vsmmu, unsigned asid);
/* The descriptor for an address at level 1, 2 or 3. Tables on the way are made. */
volatile uint64_t *stage_1_entry(struct vsmmu *vsmmu, struct stage_1 space, uint64_t address, unsigned level);
/* A descriptor of a page that may be read and written. */
uint64_t page_descriptor(uint64_t output_address);
/* Maps a new page, and returns it. */
void *stage_1_map(struct vsmmu *vsmmu, struct stage_1 space, uint64_t address);
/* Fills a context descriptor that is invalid. DMA without a PASID uses that of substream 0. */
void context_set(const struct vsmmu *vsmmu, unsigned substream, struct stage_1 space);
void context_clear(const struct vsmmu *vsmmu, unsigned substream);

/* Each has only the fields that its opcode takes. */

command tlbi_command(enum command_opcode opcode, unsigned asid, uint64_t address, bool leaf);
command cfgi_command(enum command_opcode opcode, unsigned substream);
command atc_command(unsigned substream, uint64_t address, unsigned log2_pages);

/* Returns what the ioctl does, and leaves in `count` how many commands the kernel says that it has handled. */
int vsmmu_try_invalidate(const struct vsmmu *vsmmu, const command *commands, unsigned *count);
/* One command, which is complete when this returns. */
void vsmmu_invalidate(const struct vsmmu *vsmmu, command one);

#endif
#endif
