/*
 * @test [attach] iommufd attaches, replaces and detaches the page tables of PASIDs
 * @test [shared] iommufd shares a page table among PASIDs and the device's plain DMA
 * @test [refusals] iommufd leaves a PASID as it was when it refuses an attachment
 * @test [stages] iommufd moves a PASID between VT-d's first stage, second stage and nesting
 * @test [faults] iommufd's fault queue gets the page requests of a PASID
 * @needs pci
 * @devices dma-engine
 * @modules iommufd vfio-pci
 */
#include <fcntl.h>
#include <linux/pci_regs.h>
#include <poll.h>
#include <unistd.h>

#include "cases.h"
#include "lib/engine.h"
#include "lib/iommufd.h"

#ifndef VFIO_DEVICE_ATTACH_PASID
int main(void)
{
	skip("the kernel's VFIO cannot attach a PASID");
}
#else

enum { IOVA = 0x40000000, PROBE = 64, NO_PASID = 0 };

/* A page table that has one page of its own at IOVA. */
struct space {
	uint32_t ioas, hwpt;
	uint8_t *memory;
};

static int iommufd;
static struct iommufd_device device;
static struct engine engine;
static uint32_t last_pasid;
static size_t page;

static struct space new_space(uint32_t flags)
{
	struct space space = { .ioas = iommufd_alloc_ioas(iommufd), .memory = allocate_pages(page, 0) };

	space.hwpt = iommufd_alloc_hwpt(iommufd, device, space.ioas, flags);
	iommufd_map(iommufd, space.ioas, space.memory, IOVA, page, IOMMUFD_READ_WRITE);
	return space;
}

static int try_attach(uint32_t pasid, struct space space)
{
	struct vfio_device_attach_iommufd_pt attach = {
		.argsz = sizeof(attach), .flags = pasid ? VFIO_DEVICE_ATTACH_PASID : 0, .pt_id = space.hwpt, .pasid = pasid
	};

	return ioctl(device.fd, VFIO_DEVICE_ATTACH_IOMMUFD_PT, &attach);
}

static void detach(uint32_t pasid)
{
	struct vfio_device_detach_iommufd_pt detach = {
		.argsz = sizeof(detach), .flags = pasid ? VFIO_DEVICE_DETACH_PASID : 0, .pasid = pasid
	};

	check_call(ioctl(device.fd, VFIO_DEVICE_DETACH_IOMMUFD_PT, &detach));
	lab("checkpoint");
}

static void check_in(uint32_t pasid, struct space space)
{
	engine.pasid = pasid;
	check_reaches(&engine, IOVA, space.memory, PROBE);
}

static void check_not_in(uint32_t pasid, struct space space)
{
	engine.pasid = pasid;
	check_refused(&engine, IOVA, space.memory, PROBE);
	/* An engine whose translation request was unsupported uses no ATS until then. */
	engine_reset(&engine);
}

static void attach(uint32_t pasid, struct space space)
{
	check_call(try_attach(pasid, space));
	lab("checkpoint");
	check_in(pasid, space);
}

static void test_attach(void)
{
	/* The last one needs a leaf of its own in a table of two levels. */
	uint32_t pasids[] = { NO_PASID, 1, last_pasid };
	struct space spaces[4];

	for (int i = 0; i < 4; i++)
		spaces[i] = new_space(IOMMU_HWPT_ALLOC_PASID);
	for (int i = 0; i < 3; i++)
		attach(pasids[i], spaces[i]);
	check_not_in(2, spaces[1]);

	/* Each in turn takes the spare page table, and the others stay where they are. */
	for (int moved = 0; moved < 3; moved++) {
		struct space old = spaces[moved];

		spaces[moved] = spaces[3];
		spaces[3] = old;
		attach(pasids[moved], spaces[moved]);
		for (int i = 0; i < 3; i++)
			check_in(pasids[i], spaces[i]);
	}

	iommufd_unmap(iommufd, spaces[2].ioas, IOVA, page);
	check_not_in(last_pasid, spaces[2]);
	detach(1);
	check_not_in(1, spaces[1]);
	check_in(NO_PASID, spaces[0]);

	/* The new page table may get the tag of the one that has gone. */
	iommufd_destroy(iommufd, spaces[1].hwpt);
	spaces[1] = new_space(IOMMU_HWPT_ALLOC_PASID);
	attach(1, spaces[1]);

	/* Closing the device detaches all its PASIDs. */
	close(device.fd);
	device = iommufd_bind(iommufd, engine.sysfs);
	engine.fd = device.fd;
	attach(NO_PASID, spaces[0]);
	check_not_in(1, spaces[1]);
}

/* An unmap must reach the caches of each user that is left. */
static void check_unmap_reaches(struct space *space, uint32_t first_pasid, uint32_t final_pasid)
{
	iommufd_unmap(iommufd, space->ioas, IOVA, page);
	lab("checkpoint");
	space->memory = allocate_pages(page, 0);
	iommufd_map(iommufd, space->ioas, space->memory, IOVA, page, IOMMUFD_READ_WRITE);
	for (uint32_t pasid = first_pasid; pasid <= final_pasid; pasid++)
		check_in(pasid, *space);
}

static void test_shared(void)
{
	struct space space = new_space(IOMMU_HWPT_ALLOC_PASID);

	for (uint32_t pasid = NO_PASID; pasid <= 2; pasid++)
		attach(pasid, space);
	check_unmap_reaches(&space, NO_PASID, 2);

	detach(2);
	check_not_in(2, space);
	check_unmap_reaches(&space, NO_PASID, 1);

	detach(NO_PASID);
	check_not_in(NO_PASID, space);
	check_in(1, space);
	check_unmap_reaches(&space, 1, 1);

	detach(1);
	check_not_in(1, space);
	attach(2, space);
	check_unmap_reaches(&space, 2, 2);
}

static void test_refusals(void)
{
	struct space plain = new_space(0), own = new_space(IOMMU_HWPT_ALLOC_PASID), other = new_space(IOMMU_HWPT_ALLOC_PASID);

	/* While a PASID is attached, all the device's page tables must have been allocated for that. */
	attach(NO_PASID, plain);
	check_errno(try_attach(1, other), EINVAL);
	check_not_in(1, other);
	attach(NO_PASID, own);
	attach(1, other);
	check_errno(try_attach(1, plain), EINVAL);
	check_errno(try_attach(NO_PASID, plain), EINVAL);
	check_errno(try_attach(last_pasid + 1, own), EINVAL);
	check_errno(iommufd_try_destroy(iommufd, other.hwpt), EBUSY);
	check_in(NO_PASID, own);
	check_in(1, other);

	detach(1);
	attach(NO_PASID, plain);
}

/* A first stage of our own over `parent`, whose tables and page lie behind the page that the parent already has. */
static struct space new_vtd_nested_space(struct space parent)
{
	enum { LEVELS = 4, TABLE = 4096, PRESENT_WRITABLE_USER = 7, BASE = IOVA + TABLE };
	uint8_t *memory = allocate_pages((LEVELS + 1) * TABLE, 0);
	struct iommu_hwpt_vtd_s1 table = { .pgtbl_addr = BASE, .addr_width = 48 };
	struct iommu_hwpt_alloc alloc = {
		.size = sizeof(alloc),
		.flags = IOMMU_HWPT_ALLOC_PASID,
		.dev_id = device.id,
		.pt_id = parent.hwpt,
		.data_type = IOMMU_HWPT_DATA_VTD_S1,
		.data_len = sizeof(table),
		.data_uptr = (uintptr_t)&table,
	};

	for (int depth = 0; depth < LEVELS; depth++) {
		unsigned index = (uint64_t)IOVA >> (12 + 9 * (LEVELS - 1 - depth)) & 511;

		((uint64_t *)(memory + depth * TABLE))[index] = (BASE + (depth + 1) * TABLE) | PRESENT_WRITABLE_USER;
	}
	iommufd_map(iommufd, parent.ioas, memory, BASE, (LEVELS + 1) * TABLE, IOMMUFD_READ_WRITE);
	check_call(ioctl(iommufd, IOMMU_HWPT_ALLOC, &alloc));
	return (struct space){ parent.ioas, alloc.out_hwpt_id, memory + LEVELS * TABLE };
}

static void test_stages(void)
{
	if (!engine_is_behind(&engine, "vtd"))
		skip("only VT-d has a second stage for each PASID");
	struct space first = new_space(IOMMU_HWPT_ALLOC_PASID);
	struct space second = new_space(IOMMU_HWPT_ALLOC_PASID | IOMMU_HWPT_ALLOC_NEST_PARENT);
	struct space nested = new_vtd_nested_space(second);
	/* Each kind follows each other kind. */
	struct space tour[] = { first, second, nested, first, nested, second, first, nested };

	attach(NO_PASID, first);
	for (unsigned i = 0; i < sizeof(tour) / sizeof(*tour); i++)
		attach(1, tour[i]);
	attach(2, second);

	/* All of the second stage, so that the first stage's tables go too. */
	struct iommu_ioas_unmap all = { .size = sizeof(all), .ioas_id = second.ioas, .length = UINT64_MAX };

	check_call(ioctl(iommufd, IOMMU_IOAS_UNMAP, &all));
	lab("checkpoint");
	check_not_in(1, nested);
	check_not_in(2, second);
	check_in(NO_PASID, first);
}

/* VFIO hides the capability, so this asks sysfs. */
static bool sends_page_requests(void)
{
	int config = check_call(open(format("%s/config", engine.sysfs), O_RDONLY));
	uint32_t words[2];

	for (off_t at = PCI_CFG_SPACE_SIZE; at && pread(config, words, 8, at) == 8; at = PCI_EXT_CAP_NEXT(words[0]))
		if (PCI_EXT_CAP_ID(words[0]) == PCI_EXT_CAP_ID_PRI)
			return words[PCI_PRI_CTRL / 4] & PCI_PRI_CTRL_ENABLE;
	return false;
}

enum { DEFINED_FLAGS = IOMMU_PGFAULT_FLAGS_PASID_VALID | IOMMU_PGFAULT_FLAGS_LAST_PAGE };

static uint32_t flags_seen;

/* Starts a write to a page that is not mapped, and returns the cookie of its page request. */
static uint32_t provoke_page_request(int queue, uint64_t iova)
{
	struct iommu_hwpt_pgfault fault;

	engine_start(&engine, (struct job){ OP_FILL, .destination = iova, .length = PROBE, .pattern = ~0u });
	check_equal(poll(&(struct pollfd){ queue, POLLIN }, 1, PATIENCE * 1000), 1);
	check_equal(read(queue, &fault, sizeof(fault)), sizeof(fault));
	check_equal(fault.flags & DEFINED_FLAGS, DEFINED_FLAGS);
	flags_seen |= fault.flags;
	check_equal(fault.dev_id, device.id);
	check_equal(fault.pasid, engine.pasid);
	check_equal(fault.addr, iova);
	check(fault.perm & IOMMU_PGFAULT_PERM_WRITE);
	return fault.cookie;
}

static enum status respond(int queue, uint32_t cookie, uint32_t code)
{
	struct iommu_hwpt_page_response response = { .cookie = cookie, .code = code };

	check_equal(write(queue, &response, sizeof(response)), sizeof(response));
	return engine_finish(&engine, 0).status;
}

static void test_faults(void)
{
	struct iommu_fault_alloc queue = { .size = sizeof(queue) };
	struct space space = new_space(IOMMU_HWPT_ALLOC_PASID), faulting = space;
	uint8_t *late = allocate_pages(page, 0);

	check_call(ioctl(iommufd, IOMMU_FAULT_QUEUE_ALLOC, &queue));
	struct iommu_hwpt_alloc alloc = {
		.size = sizeof(alloc),
		.flags = IOMMU_HWPT_ALLOC_PASID | IOMMU_HWPT_FAULT_ID_VALID,
		.dev_id = device.id,
		.pt_id = space.ioas,
		.fault_id = queue.out_fault_id,
	};

	check_call(ioctl(iommufd, IOMMU_HWPT_ALLOC, &alloc));
	faulting.hwpt = alloc.out_hwpt_id;
	attach(NO_PASID, space);
	int attached = try_attach(last_pasid, faulting);

	if (!sends_page_requests())
		skip("Linux has not enabled the device's page requests");
	check_call(attached);
	engine.pasid = last_pasid;
	engine.group = 1;
	uint32_t cookie = provoke_page_request(queue.out_fault_fd, IOVA + page);

	iommufd_map(iommufd, space.ioas, late, IOVA + page, page, IOMMUFD_READ_WRITE);
	check_equal(respond(queue.out_fault_fd, cookie, IOMMUFD_PAGE_RESP_SUCCESS), STATUS_DONE);
	check(is_filled(late, PROBE, 0xff));

	cookie = provoke_page_request(queue.out_fault_fd, IOVA + 2 * page);
	check_equal(respond(queue.out_fault_fd, cookie, IOMMUFD_PAGE_RESP_INVALID), STATUS_PAGE_INVALID);

	/* The kernel answers what we leave unanswered. */
	provoke_page_request(queue.out_fault_fd, IOVA + 3 * page);
	detach(last_pasid);
	check_equal(engine_finish(&engine, 0).status, STATUS_PAGE_INVALID);
	if (flags_seen != DEFINED_FLAGS)
		fail("a page fault had the undefined flags %#x set", flags_seen & ~DEFINED_FLAGS);
}

int main(int argc, char **argv)
{
	char *id = find_engine("pci");

	page = getpagesize();
	iommufd = iommufd_open();
	device = iommufd_bind(iommufd, fact(id, "sysfs"));
	engine = engine_through_vfio(id, device.fd);
	struct iommu_hw_info info = { .size = sizeof(info), .dev_id = device.id };

	check_call(ioctl(iommufd, IOMMU_GET_HW_INFO, &info));
	if (info.out_max_pasid_log2 < 2)
		skip("iommufd offers no PASIDs for this device and IOMMU");
	last_pasid = (1u << info.out_max_pasid_log2) - 1;
	RUN_CASE(argv[1], CASE(attach), CASE(shared), CASE(refusals), CASE(stages), CASE(faults));
	return 0;
}
#endif
