/*
 * @test [kinds] iommufd's virtual event queue gets a guest's faults, under the guest's StreamID
 * @test [overflow] iommufd's virtual event queue shows how many events it lost, and gets none of stage 2
 * @iommu smmuv3
 * @needs pci
 * @devices dma-engine
 * @modules iommufd vfio-pci
 */
#include <poll.h>
#include <unistd.h>

#include "cases.h"
#include "vsmmu.h"

#ifndef IOMMU_VEVENTQ_ALLOC
int main(void)
{
	skip("the kernel's iommufd has no virtual event queue");
}
#else

enum { DEPTH = 2, UNMAPPED_AT_STAGE_2 = 0x30000000 };
enum { C_BAD_CD = 0x0a, F_TRANSLATION = 0x10, F_ACCESS = 0x12, F_PERMISSION = 0x13 };

struct event {
	struct iommufd_vevent_header header;
	struct iommu_vevent_arm_smmuv3 record;
};

static struct vsmmu *vsmmu;
static struct engine *engine;
static struct stage_1 space;
static struct iommu_veventq_alloc queue;

static int try_alloc_queue(struct iommu_veventq_alloc *alloc)
{
	*alloc = (struct iommu_veventq_alloc){
		.size = sizeof(*alloc), .viommu_id = vsmmu->viommu, .type = IOMMU_VEVENTQ_TYPE_ARM_SMMUV3, .veventq_depth = DEPTH
	};
	return ioctl(vsmmu->iommufd, IOMMU_VEVENTQ_ALLOC, alloc);
}

static bool is_readable(int seconds)
{
	return check_call(poll(&(struct pollfd){ queue.out_veventq_fd, POLLIN }, 1, seconds * 1000));
}

static uint64_t slot(unsigned index)
{
	return ADDRESS + index * GRANULE;
}

static void fault_at(uint64_t address)
{
	check_equal(engine_try_fill(engine, address, 0xee, PROBE).status, STATUS_FAULT);
}

/* Takes the next event, which is for the engine's present PASID, and returns its second doubleword. */
static uint64_t check_event(unsigned sequence, unsigned type, uint64_t address)
{
	struct event event;
	const __u64 *words = event.record.evt;

	check(is_readable(PATIENCE));
	check_equal(read(queue.out_veventq_fd, &event, sizeof(event)), sizeof(event));
	check_equal(event.header.flags, 0);
	check_equal(event.header.sequence, sequence);
	check_equal(words[0] & 0xff, type);
	check_equal(words[0] >> 32, VIRTUAL_STREAM);
	if (engine->pasid)
		check_equal(words[0] >> 12 & 0xfffff, engine->pasid);
	if (type >= F_TRANSLATION)
		check_equal(words[2], address);
	return words[1];
}

/* No fault report is allowed here, so the test also fails if the host logs what is the guest's affair. */
static void test_kinds(void)
{
	const uint64_t read_not_write = 1ull << 35;
	uint8_t *read_only = stage_1_map(vsmmu, space, slot(1)), *old = stage_1_map(vsmmu, space, slot(2));
	unsigned sequence = 0;

	*stage_1_entry(vsmmu, space, slot(1), 3) |= PTE_READ_ONLY;
	*stage_1_entry(vsmmu, space, slot(2), 3) &= ~(uint64_t)PTE_ACCESSED;
	check_errno(try_alloc_queue(&(struct iommu_veventq_alloc){}), EEXIST);
	check(!is_readable(0));

	check_equal(engine_run(engine, (struct job){ OP_CHECKSUM, .source = slot(0), .length = PROBE }).status, STATUS_FAULT);
	check(check_event(sequence++, F_TRANSLATION, slot(0)) & read_not_write);
	fault_at(slot(1));
	check(!(check_event(sequence++, F_PERMISSION, slot(1)) & read_not_write));
	fault_at(slot(2));
	check_event(sequence++, F_ACCESS, slot(2));
	check(is_filled(read_only, PROBE, 0) && is_filled(old, PROBE, 0));
	if (vsmmu->has_substreams) {
		engine->pasid = 1;
		fault_at(slot(0));
		check_event(sequence++, C_BAD_CD, 0);
		context_set(vsmmu, 1, space);
		vsmmu_invalidate(vsmmu, cfgi_command(CMD_CFGI_CD, 1));
		fault_at(slot(3));
		check_event(sequence++, F_TRANSLATION, slot(3));
		engine->pasid = 0;
	}

	/* The guest mends a fault. */
	check_reaches(engine, slot(0), stage_1_map(vsmmu, space, slot(0)), PROBE);
	check(!is_readable(0));

	/* A queue may go with an event in it, and the next one starts afresh. */
	fault_at(slot(4));
	check(is_readable(PATIENCE));
	close(queue.out_veventq_fd);
	iommufd_destroy(vsmmu->iommufd, queue.out_veventq_id);
	check_call(try_alloc_queue(&queue));
	fault_at(slot(5));
	check_event(0, F_TRANSLATION, slot(5));
}

static bool host_logs_fault(uint64_t address)
{
	fault_at(address);
	return within(0.5, dmesg_has_fault(address));
}

/* A fault at stage 2 is the host's. The driver takes events in order, so when it logs this one it has taken the rest. */
static void wait_for_driver(void)
{
	static unsigned next = 100;
	uint64_t address = slot(next++);

	*stage_1_entry(vsmmu, space, address, 3) = page_descriptor(UNMAPPED_AT_STAGE_2);
	wait_until(host_logs_fault(address));
}

/* Each fault is in the slot of its sequence number. */
static void fault_in_slots(unsigned first, unsigned last)
{
	for (unsigned index = first; index <= last; index++)
		fault_at(slot(index));
	wait_for_driver();
}

static void check_slot(unsigned index)
{
	check_event(index, F_TRANSLATION, slot(index));
}

static void test_overflow(void)
{
	struct event lost;

	/* A loss at the end shows as a header without an event. */
	fault_in_slots(0, DEPTH);
	check_slot(0);
	check_slot(1);
	check_equal(read(queue.out_veventq_fd, &lost, sizeof(lost)), sizeof(lost.header));
	check_equal(lost.header.flags, IOMMU_VEVENTQ_FLAG_LOST_EVENTS);
	check_equal(lost.header.sequence, DEPTH);
	check(!is_readable(0));

	/* Once a later event has found room, it shows as a gap in the sequence. */
	fault_in_slots(3, 7);
	check_slot(3);
	fault_in_slots(8, 8);
	check_slot(4);
	check_slot(8);
	check(!is_readable(0));

	/* The queue is closed while it is full, and has a loss to report. */
	fault_in_slots(9, 11);
}

int main(int argc, char **argv)
{
	vsmmu = vsmmu_open(iommufd_open(), find_engine("pci"));
	engine = &vsmmu->engine;
	space = stage_1_new(vsmmu, 1);
	context_set(vsmmu, 0, space);
	int result = try_alloc_queue(&queue);

	if (result < 0 && errno == ENOTTY)
		skip("the kernel's iommufd has no virtual event queue");
	check_call(result);
	vsmmu_attach(vsmmu, STE_STAGE_1);
	RUN_CASE(argv[1], CASE(kinds), CASE(overflow));
	return 0;
}
#endif
