/*
 * @test [info] VT-d: iommufd's hardware info has the unit's capability registers
 * @test [invalidate] VT-d: a nested domain follows the invalidations of both stages
 * @test [ats] VT-d: a device keeps ATS in a nested domain
 * @test [faults] VT-d: a nested domain's page requests go through iommufd's fault queue
 * @iommu vtd
 * @devices dma-engine
 * @modules vfio-pci iommufd
 */
#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "lib/engine.h"
#include "lib/iommufd.h"

enum { PAGE = 4096, LEVELS = 4, PAGES = 16, PROBE = 64 };
enum { PRESENT = 1 << 0, WRITABLE = 1 << 1, USER = 1 << 2, ACCESSED = 1 << 5, DIRTY = 1 << 6 };
enum { FIRST_EXTENDED_CAPABILITY = 0x100, ATS_CAPABILITY = 0x0f, ATS_CONTROL = 6, ATS_ENABLE = 1 << 15 };

/* The "guest" has its tables and then its data at GUEST_BASE, and maps the data at ADDRESS. */
#define GUEST_BASE 0x10000000ull
#define ADDRESS 0x7f8040200000ull
/* Linux 6.12 refuses a page request without a PASID, and a user cannot attach one. This sends RID_PASID itself. */
#define EXPLICIT_PASID_0 (1u << 31)

static int iommufd;
static struct iommufd_device device;
static struct engine engine;
static uint32_t ioas, nested;
static uint8_t *memory;

static uint8_t *data(unsigned index)
{
	return memory + (LEVELS + index) * PAGE;
}

static uint64_t guest_address(const uint8_t *pointer)
{
	return GUEST_BASE + (pointer - memory);
}

static volatile uint64_t *entry(unsigned depth, uint64_t address)
{
	return (uint64_t *)(memory + depth * PAGE) + (address >> (12 + 9 * (LEVELS - 1 - depth)) & 511);
}

/* A unit that does not snoop the tables cannot set their flags, so they must be set beforehand. */
static uint64_t entry_flags(void)
{
	return PRESENT | WRITABLE | USER | (strcmp(fact(engine.iommu, "coherent"), "true") ? ACCESSED | DIRTY : 0);
}

static void map_page(unsigned slot, const uint8_t *target)
{
	*entry(LEVELS - 1, ADDRESS + slot * PAGE) = guest_address(target) | entry_flags();
}

static void invalidate(uint64_t address, uint64_t pages, uint32_t flags)
{
	struct iommu_hwpt_vtd_s1_invalidate range = { .addr = address, .npages = pages, .flags = flags };
	struct iommu_hwpt_invalidate request = {
		.size = sizeof(request),
		.hwpt_id = nested,
		.data_uptr = (uintptr_t)&range,
		.data_type = IOMMU_HWPT_INVALIDATE_DATA_VTD_S1,
		.entry_len = sizeof(range),
		.entry_num = 1,
	};

	check_call(ioctl(iommufd, IOMMU_HWPT_INVALIDATE, &request));
	lab("checkpoint");
}

/* With no fault queue for ID 0. */
static void attach_nested(uint32_t fault_queue)
{
	ioas = iommufd_alloc_ioas(iommufd);
	struct iommu_hwpt_vtd_s1 table = { .pgtbl_addr = GUEST_BASE, .addr_width = 48 };
	struct iommu_hwpt_alloc alloc = {
		.size = sizeof(alloc),
		.flags = fault_queue ? IOMMU_HWPT_FAULT_ID_VALID : 0,
		.dev_id = device.id,
		.pt_id = iommufd_alloc_hwpt(iommufd, device, ioas, IOMMU_HWPT_ALLOC_NEST_PARENT),
		.data_type = IOMMU_HWPT_DATA_VTD_S1,
		.data_len = sizeof(table),
		.data_uptr = (uintptr_t)&table,
		.fault_id = fault_queue,
	};

	memory = allocate_pages(PAGES * PAGE, 0);
	for (unsigned index = 0; index < PAGES; index++)
		iommufd_map(iommufd, ioas, memory + index * PAGE, GUEST_BASE + index * PAGE, PAGE, IOMMUFD_READ_WRITE);
	for (unsigned depth = 0; depth < LEVELS - 1; depth++)
		*entry(depth, ADDRESS) = (GUEST_BASE + (depth + 1) * PAGE) | entry_flags();
	check_call(ioctl(iommufd, IOMMU_HWPT_ALLOC, &alloc));
	/* Linux turns PRI on only while ATS is on, which takes a domain. */
	iommufd_attach(device, alloc.pt_id);
	nested = iommufd_attach(device, alloc.out_hwpt_id);
}

static void test_info(void)
{
	struct iommu_hw_info_vtd vtd;
	struct iommu_hw_info info = {
		.size = sizeof(info), .dev_id = device.id, .data_len = sizeof(vtd), .data_uptr = (uintptr_t)&vtd
	};

	check_call(ioctl(iommufd, IOMMU_GET_HW_INFO, &info));
	check_equal(info.out_data_type, IOMMU_HW_INFO_TYPE_INTEL_VTD);
	check_equal(16u << 2 * (vtd.cap_reg & 7), atoi(fact(engine.iommu, "domainIds")));
	check_equal((vtd.cap_reg >> 16 & 63) + 1, atoi(fact(engine.iommu, "addressBits")));
	check_equal(vtd.ecap_reg, strtoull(read_file(format("%s/iommu/intel-iommu/ecap", engine.sysfs)), NULL, 16));
}

static void test_invalidate(void)
{
	uint64_t before = counter(engine.iommu, "nested");

	attach_nested(0);
	for (unsigned slot = 0; slot < 3; slot++) {
		map_page(slot, data(slot));
		check_reaches(&engine, ADDRESS + slot * PAGE, data(slot), PROBE);
	}
	check_equal(*entry(LEVELS - 1, ADDRESS) & (ACCESSED | DIRTY), ACCESSED | DIRTY);
	check(counter(engine.iommu, "nested") > before);

	map_page(0, data(3));
	invalidate(ADDRESS, 1, IOMMU_VTD_INV_FLAGS_LEAF);
	check_reaches(&engine, ADDRESS, data(3), PROBE);

	iommufd_unmap(iommufd, ioas, guest_address(data(1)), PAGE);
	lab("checkpoint");
	check_refused(&engine, ADDRESS + PAGE, data(1), PROBE);
	iommufd_map(iommufd, ioas, data(4), guest_address(data(1)), PAGE, IOMMUFD_READ_WRITE);
	check_reaches(&engine, ADDRESS + PAGE, data(4), PROBE);

	check_reaches(&engine, ADDRESS + 2 * PAGE, data(2), PROBE);
	*entry(LEVELS - 2, ADDRESS) = 0;
	invalidate(ADDRESS, 512, 0);
	check_refused(&engine, ADDRESS + 2 * PAGE, data(2), PROBE);
}

static void test_ats(void)
{
	iommufd_attach(device, iommufd_alloc_ioas(iommufd));
	if (!engine_uses_ats(&engine))
		skip("Linux leaves ATS off for %s", engine.id);
	attach_nested(0);
	if (!engine_uses_ats(&engine))
		fail("ATS is off after a nested domain was attached");
	map_page(0, data(0));
	check_reaches(&engine, ADDRESS, data(0), PROBE);
	check(engine_atc_entries(&engine) > 0);
	map_page(0, data(1));
	invalidate(ADDRESS, 1, IOMMU_VTD_INV_FLAGS_LEAF);
	check_reaches(&engine, ADDRESS, data(1), PROBE);
}

/* Starts a write that must ask for its page, answers that, and says how the write ended. */
static enum status fault_on(int queue, unsigned slot, uint32_t answer)
{
	struct pollfd ready = { queue, POLLIN };
	struct iommu_hwpt_pgfault fault;

	engine_start(&engine, (struct job){ OP_FILL, .destination = ADDRESS + slot * PAGE, .length = PROBE, .pattern = ~0u });
	check_equal(poll(&ready, 1, PATIENCE * 1000), 1);
	check_equal(read(queue, &fault, sizeof(fault)), sizeof(fault));
	check_equal(fault.dev_id, device.id);
	check_equal(fault.addr, ADDRESS + slot * PAGE);
	check(fault.perm & IOMMU_PGFAULT_PERM_WRITE);
	check(fault.flags & IOMMU_PGFAULT_FLAGS_LAST_PAGE);

	struct iommu_hwpt_page_response response = { .cookie = fault.cookie, .code = answer };

	if (answer == IOMMUFD_PAGE_RESP_SUCCESS)
		map_page(slot, data(slot));
	check_equal(write(queue, &response, sizeof(response)), sizeof(response));
	return engine_finish(&engine, 0).status;
}

/* Page requests need ATS. Where test_ats shows the known fault, this lets the fault queue be tested all the same. */
static void set_ats_behind_the_kernel(bool on)
{
	int config = check_call(open(format("%s/config", engine.sysfs), O_RDWR));
	uint32_t header = 0;
	uint16_t control = on ? ATS_ENABLE : 0;
	off_t at = FIRST_EXTENDED_CAPABILITY;

	for (; pread(config, &header, 4, at) == 4 && (header & 0xffff) != ATS_CAPABILITY; at = header >> 20)
		check(header >> 20);
	check_equal(pwrite(config, &control, 2, at + ATS_CONTROL), 2);
}

static void test_faults(void)
{
	struct iommu_fault_alloc queue = { .size = sizeof(queue) };
	uint64_t before = counter(engine.iommu, "pageResponses");

	if (strcmp(fact(engine.iommu, "pri"), "true") || strcmp(fact(engine.iommu, "ats"), "true"))
		skip("the unit takes no page requests");
	if (ioctl(iommufd, IOMMU_FAULT_QUEUE_ALLOC, &queue) < 0)
		skip("the kernel's iommufd has no fault queues");
	attach_nested(queue.out_fault_id);
	bool had_ats = engine_uses_ats(&engine);

	if (!had_ats)
		set_ats_behind_the_kernel(true);
	engine.pasid = EXPLICIT_PASID_0;
	engine.group = 1;
	check_equal(fault_on(queue.out_fault_fd, 0, IOMMUFD_PAGE_RESP_SUCCESS), STATUS_DONE);
	check(is_filled(data(0), PROBE, 0xff));
	check_equal(fault_on(queue.out_fault_fd, 1, IOMMUFD_PAGE_RESP_INVALID), STATUS_PAGE_INVALID);
	check(is_filled(data(1), PROBE, 0));
	check_equal(counter(engine.iommu, "pageResponses") - before, 2);
	if (!had_ats)
		set_ats_behind_the_kernel(false);
}

int main(int argc, char **argv)
{
	char *id = find_engine("pci");

	check_equal(argc, 2);
	iommufd = iommufd_open();
	device = iommufd_bind(iommufd, fact(id, "sysfs"));
	engine = engine_through_vfio(id, device.fd);
	if (!strcmp(argv[1], "info"))
		test_info();
	else if (!strcmp(argv[1], "ats"))
		test_ats();
	else if (!strcmp(argv[1], "faults"))
		test_faults();
	else
		test_invalidate();
	return 0;
}
