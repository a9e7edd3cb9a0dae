/* Drives a dma-engine (docs/dma-engine.md) through VFIO, or through the guest module with engine-module.h. */
#ifndef IOMMULAB_ENGINE_H
#define IOMMULAB_ENGINE_H

#include <sys/types.h>

#include "lab.h"

enum engine_register {
	ENGINE_REG_ID = 0x00,
	ENGINE_REG_FEATURES = 0x04,
	ENGINE_REG_NUMBER = 0x08,
	ENGINE_REG_SCRATCH = 0x0c,
	ENGINE_REG_CONTROL = 0x10,
	ENGINE_REG_INTERRUPTS = 0x14,
	ENGINE_REG_ATC_STATE = 0x18,
	ENGINE_REG_MISBEHAVE = 0x1c,
	ENGINE_REG_ATC_HITS = 0x40,
	ENGINE_REG_ATS_REQUESTS = 0x44,
	ENGINE_REG_ATS_INVALIDATIONS = 0x48,
	ENGINE_REG_PAGE_REQUESTS = 0x4c,
	ENGINE_REG_PAGE_RESPONSES = 0x50,
};

enum opcode { OP_NOP = 1, OP_COPY, OP_FILL, OP_CHECKSUM, OP_TRANSLATE, OP_STOP_PASID };
enum { JOB_INTERRUPT = 1 << 8, JOB_UNTRANSLATED = 1 << 9, JOB_FORGE_TRANSLATED = 1 << 10, JOB_FOR_WRITE = 1 << 11 };

enum status {
	STATUS_NONE,
	STATUS_DONE,
	STATUS_INVALID,
	STATUS_NOT_ENABLED,
	STATUS_FAULT,
	STATUS_NO_TRANSLATION,
	STATUS_PAGE_INVALID,
	STATUS_PAGE_FAILURE,
	STATUS_PAGE_LOOP,
	STATUS_ABORTED,
};

struct engine {
	/* As `lab` knows them. A VF has the ID of its PF. */
	const char *id, *iommu, *iommu_type;
	const char *sysfs;
	bool pci;
	/*
	 * A kernel without CONFIG_IOMMU_IOPF reports a stalled access and never ends it. smmuv3/stalls.c shows that known
	 * fault, and check_refused() aborts the access so that other tests can go on.
	 */
	bool stalls_last;
	/* What jobs carry. A test may change these between jobs. PASID 0 is none. */
	uint32_t pasid;
	bool privileged, execute;
	/* The most pages in a page request group; 0 for no page requests. */
	unsigned group;
	/* The registers are at this offset of this file. */
	int fd;
	off_t registers;
};

struct job {
	enum opcode opcode;
	unsigned flags, channel, delay_us;
	uint64_t source, destination;
	uint32_t length, pattern;
};

struct outcome {
	enum status status;
	bool write;
	uint32_t bytes_done;
	uint64_t fault_address, output;
};

/* The ID of the first engine that is behind an IOMMU, on the bus "pci" or "platform", or with NULL on either. */
char *engine_on_bus(const char *bus);
/* The same, but it skips the test if there is none. */
char *find_engine(const char *bus);
/* The engine behind a VFIO device, however that was opened. */
struct engine engine_through_vfio(const char *id, int device);
/* The engine whose registers are in a file. */
struct engine engine_in_file(const char *id, const char *sysfs, int fd, off_t registers);
bool engine_is_behind(const struct engine *engine, const char *iommu_type);

uint32_t engine_read(const struct engine *engine, enum engine_register offset);
void engine_write(const struct engine *engine, enum engine_register offset, uint32_t value);
/* Stops all work, and keeps what the ATC holds. */
void engine_reset(const struct engine *engine);
/* Whether it translates through ATS now, and how many translations it holds. */
bool engine_uses_ats(const struct engine *engine);
unsigned engine_atc_entries(const struct engine *engine);

/* Jobs run from the registers, so they need no mapping but their own. */

void engine_start(const struct engine *engine, struct job job);
/* Whether a channel's access is held, or it waits for a page response. */
bool engine_is_waiting(const struct engine *engine, unsigned channel);
bool engine_has_ended(const struct engine *engine, unsigned channel);
void engine_abort(const struct engine *engine, unsigned channel);
struct outcome engine_finish(const struct engine *engine, unsigned channel);
struct outcome engine_run(const struct engine *engine, struct job job);
/* Writes `length` bytes, and says how that ended. */
struct outcome engine_try_fill(const struct engine *engine, uint64_t iova, uint8_t byte, uint32_t length);

/* These fail the test unless the job is done. */

void engine_fill(const struct engine *engine, uint64_t iova, uint8_t byte, uint32_t length);
void engine_copy(const struct engine *engine, uint64_t source, uint64_t destination, uint32_t length);
uint32_t engine_checksum(const struct engine *engine, uint64_t iova, uint32_t length);
/* Runs jobs from a ring, in memory with room for a power of two of 64-byte descriptors, more than there are jobs. */
void engine_run_ring(const struct engine *engine, void *ring, uint64_t ring_iova, const struct job *jobs, unsigned count);

/* What OP_CHECKSUM should give. */
uint32_t checksum_of(const void *memory, size_t size);

/*
 * Checks that the device reads and writes this memory at this address, and overwrites it. The write uses ATS if that is
 * on and the read does not, so the translation ends up in every cache.
 */
void check_reaches(const struct engine *engine, uint64_t iova, void *memory, size_t size);
/*
 * Checks that a write to this address is refused, and leaves the memory that used to be there untouched. It allows the
 * IOMMU driver's fault reports. An M4U diverts such a write, so there the device cannot tell.
 */
void check_refused(const struct engine *engine, uint64_t iova, void *memory, size_t size);
/* Makes channel 0 interrupt, and checks that this eventfd gets one event. */
void check_interrupt(const struct engine *engine, int event);
/* From now on, an IOMMU driver's report of a refused access is no failure. */
void allow_fault_reports(void);

#endif
