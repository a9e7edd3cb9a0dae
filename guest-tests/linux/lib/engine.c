#define _GNU_SOURCE
#include "engine.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "request.h"
#include "vfio.h"

enum { MAGIC = 0x45414d44, FEATURE_PCI = 1 << 24, ATC_ACTIVE = 1 << 16, CHANNEL_SIZE = 0x100 };
enum { COMMAND = 0x40, STATE = 0x44, RING_BASE = 0x48, RING_CONTROL = 0x54, RING_TAIL = 0x58, RING_HEAD = 0x5c };
enum { RESET = 1, START = 1, ABORT = 2, STATE_BUSY = 1, STATE_WAITING = 3 << 1, STATE_RING_ERROR = 3 << 4, STATUS_WRITE = 1 << 12 };

/* Less than PATIENCE, since a driver that answers no stalls would cost that much in nearly every test. */
#define JOB_SECONDS 10
#define EXECUTE (1u << 29)
#define PRIVILEGED (1u << 30)
#define HAS_PASID (1u << 31)
#define RING_ENABLE (1u << 31)

struct descriptor {
	struct order {
		uint32_t operation, attributes;
		uint64_t source, destination;
		uint32_t length, pattern;
	} order;
	struct result {
		uint32_t status, bytes_done;
		uint64_t fault_address, output;
	} result;
	uint64_t unused;
};

char *engine_on_bus(const char *bus)
{
	char *rest = lab("devices", "dma-engine"), *iommu;

	for (char *id; (id = strsep(&rest, "\n")) && *id;) {
		if (!lab_request((const char *const[]){ "get", id, "iommu", NULL }, &iommu))
			continue;
		char *sysfs = fact(id, "sysfs"), *own_bus = link_name(format("%s/subsystem", sysfs));

		if (own_bus && (!bus || !strcmp(bus, own_bus)))
			return id;
	}
	return NULL;
}

char *find_engine(const char *bus)
{
	char *id = engine_on_bus(bus);

	if (!id)
		skip("the machine has no %s dma-engine behind an IOMMU", bus ?: "PCI or platform");
	return id;
}

struct engine engine_in_file(const char *id, const char *sysfs, int fd, off_t registers)
{
	struct engine engine = { .id = id, .iommu = fact(id, "iommu"), .sysfs = sysfs, .fd = fd, .registers = registers };

	engine.iommu_type = fact(engine.iommu, "type");
	check_equal(engine_read(&engine, ENGINE_REG_ID), MAGIC);
	engine.pci = engine_read(&engine, ENGINE_REG_FEATURES) & FEATURE_PCI;
	return engine;
}

struct engine engine_through_vfio(const char *id, int device)
{
	/* BAR 0 is region 0, whose offset is small enough for any off_t. */
	return engine_in_file(id, fact(id, "sysfs"), device, vfio_region(device, 0).offset);
}

bool engine_is_behind(const struct engine *engine, const char *iommu_type)
{
	return !strcmp(engine->iommu_type, iommu_type);
}

static void load(const struct engine *engine, unsigned offset, void *data, size_t size)
{
	check_equal(check_call(pread(engine->fd, data, size, engine->registers + offset)), size);
}

static void store(const struct engine *engine, unsigned offset, const void *data, size_t size)
{
	check_equal(check_call(pwrite(engine->fd, data, size, engine->registers + offset)), size);
}

uint32_t engine_read(const struct engine *engine, enum engine_register offset)
{
	uint32_t value;

	load(engine, offset, &value, sizeof(value));
	return value;
}

void engine_write(const struct engine *engine, enum engine_register offset, uint32_t value)
{
	store(engine, offset, &value, sizeof(value));
}

void engine_reset(const struct engine *engine)
{
	engine_write(engine, ENGINE_REG_CONTROL, RESET);
}

bool engine_uses_ats(const struct engine *engine)
{
	return engine_read(engine, ENGINE_REG_ATC_STATE) & ATC_ACTIVE;
}

unsigned engine_atc_entries(const struct engine *engine)
{
	return engine_read(engine, ENGINE_REG_ATC_STATE) & 0xffff;
}

static unsigned in_channel(unsigned channel, unsigned offset)
{
	return (channel + 1) * CHANNEL_SIZE + offset;
}

static struct order order_for(const struct engine *engine, struct job job)
{
	return (struct order){
		.operation = job.opcode | job.flags | engine->group << 12 | job.delay_us << 16,
		.attributes = (engine->pasid ? HAS_PASID | engine->pasid : 0) | (engine->privileged ? PRIVILEGED : 0) |
			      (engine->execute ? EXECUTE : 0),
		.source = job.source,
		.destination = job.destination,
		.length = job.length,
		.pattern = job.pattern,
	};
}

static struct outcome outcome_of(struct result result)
{
	return (struct outcome){ result.status & 0xff, result.status & STATUS_WRITE, result.bytes_done,
				 result.fault_address, result.output };
}

void engine_start(const struct engine *engine, struct job job)
{
	struct order order = order_for(engine, job);

	store(engine, in_channel(job.channel, 0), &order, sizeof(order));
	engine_write(engine, in_channel(job.channel, COMMAND), START);
}

bool engine_is_waiting(const struct engine *engine, unsigned channel)
{
	return engine_read(engine, in_channel(channel, STATE)) & STATE_WAITING;
}

bool engine_has_ended(const struct engine *engine, unsigned channel)
{
	return engine_read(engine, in_channel(channel, offsetof(struct descriptor, result)));
}

void engine_abort(const struct engine *engine, unsigned channel)
{
	engine_write(engine, in_channel(channel, COMMAND), ABORT);
}

struct outcome engine_finish(const struct engine *engine, unsigned channel)
{
	unsigned offset = in_channel(channel, offsetof(struct descriptor, result));
	struct result result;

	if (!within(JOB_SECONDS, engine_has_ended(engine, channel)))
		fail("a job of %s %s", engine->id,
		     engine_is_waiting(engine, channel) ? "waits for a stall or page request to be answered" : "does not end");
	load(engine, offset, &result, sizeof(result));
	return outcome_of(result);
}

struct outcome engine_run(const struct engine *engine, struct job job)
{
	engine_start(engine, job);
	return engine_finish(engine, job.channel);
}

static uint64_t check_done(struct job job, struct outcome outcome)
{
	if (outcome.status != STATUS_DONE)
		fail("opcode %d for %#x bytes from %#llx to %#llx ended with status %d at %#llx", job.opcode, job.length,
		     (unsigned long long)job.source, (unsigned long long)job.destination, outcome.status,
		     (unsigned long long)outcome.fault_address);
	return outcome.output;
}

static uint64_t run_checked(const struct engine *engine, struct job job)
{
	return check_done(job, engine_run(engine, job));
}

static struct job fill_job(uint64_t iova, uint8_t byte, uint32_t length)
{
	return (struct job){ OP_FILL, .destination = iova, .length = length, .pattern = byte * 0x01010101u };
}

struct outcome engine_try_fill(const struct engine *engine, uint64_t iova, uint8_t byte, uint32_t length)
{
	return engine_run(engine, fill_job(iova, byte, length));
}

void engine_fill(const struct engine *engine, uint64_t iova, uint8_t byte, uint32_t length)
{
	run_checked(engine, fill_job(iova, byte, length));
}

void engine_copy(const struct engine *engine, uint64_t source, uint64_t destination, uint32_t length)
{
	run_checked(engine, (struct job){ OP_COPY, .source = source, .destination = destination, .length = length });
}

uint32_t engine_checksum(const struct engine *engine, uint64_t iova, uint32_t length)
{
	return run_checked(engine, (struct job){ OP_CHECKSUM, .source = iova, .length = length });
}

void engine_run_ring(const struct engine *engine, void *ring, uint64_t ring_iova, const struct job *jobs, unsigned count)
{
	struct descriptor *descriptors = ring;
	uint32_t settings[] = { ring_iova, ring_iova >> 32, order_for(engine, *jobs).attributes & ~EXECUTE };

	for (unsigned i = 0; i < count; i++)
		descriptors[i] = (struct descriptor){ order_for(engine, jobs[i]) };
	store(engine, in_channel(0, RING_BASE), settings, sizeof(settings));
	engine_write(engine, in_channel(0, RING_CONTROL), RING_ENABLE | (32 - __builtin_clz(count)));
	engine_write(engine, in_channel(0, RING_TAIL), count);
	wait_until(engine_read(engine, in_channel(0, RING_HEAD)) == count ||
		   engine_read(engine, in_channel(0, STATE)) & STATE_RING_ERROR);
	check_equal(engine_read(engine, in_channel(0, STATE)), 0);
	engine_write(engine, in_channel(0, RING_CONTROL), 0);
	for (unsigned i = 0; i < count; i++)
		check_done(jobs[i], outcome_of(descriptors[i].result));
}

uint32_t checksum_of(const void *memory, size_t size)
{
	static uint32_t table[256];
	uint32_t crc = ~0u;

	for (unsigned byte = table[1] ? 256 : 0; byte < 256; byte++) {
		table[byte] = byte;
		for (int bit = 0; bit < 8; bit++)
			table[byte] = table[byte] >> 1 ^ (table[byte] & 1 ? 0xedb88320 : 0);
	}
	for (size_t i = 0; i < size; i++)
		crc = crc >> 8 ^ table[(crc ^ ((const uint8_t *)memory)[i]) & 0xff];
	return ~crc;
}

/* A byte that earlier checks are unlikely to have left in the same place. */
static uint8_t next_byte(void)
{
	static unsigned count;

	return 1 + count++ % 255;
}

void check_reaches(const struct engine *engine, uint64_t iova, void *memory, size_t size)
{
	struct job read = { OP_CHECKSUM, JOB_UNTRANSLATED, .source = iova, .length = size };
	uint8_t byte = next_byte();

	fill_pattern(memory, size, byte);
	if (run_checked(engine, read) != checksum_of(memory, size))
		fail("%s reads other memory at %#llx", engine->id, (unsigned long long)iova);
	engine_fill(engine, iova, byte, size);
	if (!is_filled(memory, size, byte))
		fail("%s writes other memory at %#llx", engine->id, (unsigned long long)iova);
}

void check_interrupt(const struct engine *engine, int event)
{
	run_checked(engine, (struct job){ OP_NOP, JOB_INTERRUPT });
	check_equal(take_events(event, PATIENCE), 1);
}

void allow_fault_reports(void)
{
	dmesg_has_fault(UINT64_MAX);
}

void check_refused(const struct engine *engine, uint64_t iova, void *memory, size_t size)
{
	uint8_t byte = next_byte();

	memset(memory, byte, size);
	engine_start(engine, fill_job(iova, ~byte, size));
	if (engine->stalls_last) {
		wait_until(engine_read(engine, in_channel(0, STATE)) != STATE_BUSY);
		engine_abort(engine, 0);
	}
	struct outcome outcome = engine_finish(engine, 0);

	if (!is_filled(memory, size, byte))
		fail("%s can still write at %#llx", engine->id, (unsigned long long)iova);
	lab("expected-fault", format("%#llx", (unsigned long long)iova), format("%zu", size));
	/* An OMAP MMU holds the access too, until the fault handler of our domain aborts it. */
	bool held = engine->stalls_last || engine_is_behind(engine, "omap");

	if (engine_is_behind(engine, "m4u") || (held && outcome.status == STATUS_ABORTED))
		return;
	if (outcome.status != STATUS_FAULT)
		fail("a write of %s to %#llx ended with status %d, not in a fault", engine->id, (unsigned long long)iova,
		     outcome.status);
	check_equal(outcome.fault_address, iova);
}
