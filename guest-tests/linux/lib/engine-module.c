#define _GNU_SOURCE
#include "engine-module.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

#define GIB (1ull << 30)

/* What closing the file does not undo: a view of a buffer, or a mapping in a table that outlives its domain. */
struct leftover {
	struct leftover *next;
	struct engine *engine;
	void *view;
	struct domain *domain;
	uint64_t iova, size;
};

static struct leftover *leftovers;

int engine_call(const struct engine *engine, unsigned long command, struct engine_call *call)
{
	return ioctl(engine->fd, command, call) ? -errno : 0;
}

static struct engine_call call_or_fail(const struct engine *engine, const char *name, unsigned long command,
				       struct engine_call call)
{
	if (engine_call(engine, command, &call))
		fail("%s for %s (IOVA %#llx, size %#llx): %m", name, engine->id, call.iova, call.size);
	return call;
}

#define CALL(engine, command, ...) call_or_fail(engine, #command, command, (struct engine_call){ __VA_ARGS__ })

static bool is_mapped(const struct leftover *range, uint64_t iova)
{
	struct engine_call call = { range->domain->handle, .iova = iova };

	return !engine_call(range->engine, ENGINE_IOVA_TO_PHYS, &call) && call.physical;
}

/*
 * Parts may be gone already, and a driver warns when it is asked to unmap a hole, or a part of a large page. It runs at
 * exit, so it never fails.
 */
static void unmap_rest(const struct leftover *range)
{
	uint64_t page = range->domain->page_size, limit = range->iova + range->size;

	for (uint64_t start = range->iova, end; start < limit; start = end + page) {
		for (end = start; end < limit && is_mapped(range, end);)
			end += page;
		if (end > start)
			engine_call(range->engine, ENGINE_UNMAP,
				    &(struct engine_call){ range->domain->handle, .iova = start, .size = end - start });
	}
}

/* NULL matches any engine, domain or view. */
static void clean_up(const struct engine *engine, const struct domain *domain, const void *view)
{
	for (struct leftover **link = &leftovers, *item; (item = *link);) {
		if ((engine && item->engine != engine) || (domain && item->domain != domain) ||
		    (view && item->view != view)) {
			link = &item->next;
			continue;
		}
		*link = item->next;
		if (item->view)
			munmap(item->view, item->size);
		else
			unmap_rest(item);
		free(item);
	}
}

__attribute__((destructor)) static void clean_up_at_exit(void)
{
	clean_up(NULL, NULL, NULL);
}

static void remember(struct leftover item)
{
	item.next = leftovers;
	leftovers = memcpy(malloc(sizeof(item)), &item, sizeof(item));
}

bool engine_module_flag(const char *parameter)
{
	return !strcmp(read_file(format("/sys/module/iommulab_engine/parameters/%s", parameter)), "Y");
}

static struct engine *open_at(const char *id, const char *sysfs)
{
	struct engine *engine = malloc(sizeof(*engine));

	bind_driver(sysfs, "dma-engine");
	*engine = engine_in_file(id, sysfs, check_call(open(format("/dev/dma-engine-%s", basename(sysfs)), O_RDWR)), 0);
	engine->stalls_last = !engine->pci && exists(format("%s/of_node/dma-can-stall", sysfs)) && !engine_module_flag("iopf");
	return engine;
}

struct engine *engine_open(const char *id)
{
	return open_at(id, fact(id, "sysfs"));
}

struct engine *engine_open_vf(const char *id, unsigned index)
{
	char *address = link_name(format("%s/virtfn%u", fact(id, "sysfs"), index));

	if (!address)
		fail("%s has no VF %u", id, index);
	return open_at(id, format("/sys/bus/pci/devices/%s", address));
}

void engine_close(struct engine *engine)
{
	clean_up(engine, NULL, NULL);
	close(engine->fd);
	free(engine);
}

void run_named_case(const char *name, const char *bus, const struct test_case *cases)
{
	const char *first = find_engine(bus), *ids[] = { first, NULL, NULL };

	while (cases->name && strcmp(cases->name, name ?: ""))
		cases++;
	if (!cases->name)
		fail("there is no test \"%s\"", name ?: "");
	if (!bus)
		ids[1] = engine_on_bus(strcmp(engine_on_bus("pci") ?: "", first) ? "pci" : "platform");
	for (const char **id = ids; *id; id++) {
		struct engine *engine = engine_open(*id);

		printf("on %s\n", *id);
		cases->test(engine);
		engine_close(engine);
	}
}

void release(const struct engine *engine, uint32_t handle)
{
	CALL(engine, ENGINE_RELEASE, handle);
}

static struct buffer view_of(struct engine *engine, struct engine_call made)
{
	void *view = mmap(NULL, made.size, PROT_READ | PROT_WRITE, MAP_SHARED, engine->fd, made.handle * getpagesize());

	if (view == MAP_FAILED)
		fail("cannot map a buffer of %s: %m", engine->id);
	remember((struct leftover){ .engine = engine, .view = view, .size = made.size });
	return (struct buffer){ made.handle, view, made.size, made.physical, made.iova, made.pointer };
}

struct buffer new_buffer(struct engine *engine, size_t size)
{
	return view_of(engine, CALL(engine, ENGINE_BUFFER, .size = size));
}

struct buffer new_coherent_buffer(struct engine *engine, size_t size)
{
	return view_of(engine, CALL(engine, ENGINE_COHERENT, .size = size));
}

static struct streaming map_streaming(const struct engine *engine, struct engine_segment *segments, unsigned count,
				      unsigned flags)
{
	struct engine_call call = CALL(engine, ENGINE_DMA_MAP, .flags = flags, .count = count, .pointer = (uintptr_t)segments);

	return (struct streaming){ call.handle, call.count, segments->address };
}

struct streaming dma_map(const struct engine *engine, struct buffer buffer, size_t offset, size_t size, unsigned access)
{
	return map_streaming(engine, &(struct engine_segment){ buffer.handle, size, offset }, 1, access);
}

struct streaming dma_map_segments(const struct engine *engine, struct engine_segment *segments, unsigned count,
				  unsigned access)
{
	return map_streaming(engine, segments, count, access | ENGINE_SCATTER);
}

enum dma_mode dma_mode(const struct engine *engine)
{
	enum { PAGING = 1, FLUSH_QUEUE = 8 };
	uint32_t type = CALL(engine, ENGINE_DOMAIN_INFO, ENGINE_CURRENT_DOMAIN).flags;

	return type & FLUSH_QUEUE ? DMA_LAZY : type & PAGING ? DMA_STRICT : DMA_PASS_THROUGH;
}

static void learn_geometry(struct domain *domain)
{
	struct engine_call info = CALL(domain->engine, ENGINE_DOMAIN_INFO, domain->handle);

	domain->page_sizes = info.size;
	domain->page_size = info.size & -info.size;
	domain->first = info.iova;
	domain->last = info.physical;
	/* An MT8192 reserves a part of the second GiB of one region, and x86 has its PCI window in the third. */
	domain->base = (domain->first & -GIB) + (engine_is_behind(domain->engine, "m4u") ? 2 : 1) * GIB;
}

static struct domain *domain_for(struct engine *engine, uint32_t handle)
{
	struct domain *domain = malloc(sizeof(*domain));

	*domain = (struct domain){ engine, handle };
	learn_geometry(domain);
	return domain;
}

struct domain *new_domain(struct engine *engine)
{
	struct domain *domain = domain_for(engine, CALL(engine, ENGINE_DOMAIN).handle);

	if (engine_is_behind(engine, "omap"))
		on_fault(domain, ENGINE_FAULT_ABORT, 0);
	return domain;
}

struct domain *new_attached_domain(struct engine *engine)
{
	struct domain *domain = new_domain(engine);

	attach(domain, 0);
	return domain;
}

struct domain *current_domain(struct engine *engine)
{
	return domain_for(engine, ENGINE_CURRENT_DOMAIN);
}

void free_domain(struct domain *domain)
{
	clean_up(NULL, domain, NULL);
	if (domain->attachment)
		detach(domain);
	release(domain->engine, domain->handle);
	free(domain);
}

int try_attach(struct domain *domain, uint32_t pasid)
{
	struct engine_call call = { domain->handle, .pasid = pasid };
	int error = engine_call(domain->engine, ENGINE_ATTACH, &call);

	if (error)
		return error;
	domain->attachment = call.handle;
	learn_geometry(domain);
	return 0;
}

void attach(struct domain *domain, uint32_t pasid)
{
	if (try_attach(domain, pasid))
		fail("cannot attach %s with PASID %u: %m", domain->engine->id, pasid);
}

void detach(struct domain *domain)
{
	release(domain->engine, domain->attachment);
	domain->attachment = 0;
}

void map(struct domain *domain, uint64_t iova, uint64_t physical, uint64_t size, unsigned access)
{
	CALL(domain->engine, ENGINE_MAP, domain->handle, access, .iova = iova, .physical = physical, .size = size);
	if (domain->handle == ENGINE_CURRENT_DOMAIN || engine_is_behind(domain->engine, "m4u"))
		remember((struct leftover){ .engine = domain->engine, .domain = domain, .iova = iova, .size = size });
}

void map_buffer(struct domain *domain, uint64_t iova, struct buffer buffer)
{
	map(domain, iova, buffer.physical, buffer.size, ENGINE_READ_WRITE);
}

uint64_t map_around(struct domain *domain, uint64_t iova, struct buffer buffer, uint64_t size)
{
	map(domain, iova, buffer.physical & -size, size, ENGINE_READ_WRITE);
	return iova + buffer.physical % size;
}

void unmap(struct domain *domain, uint64_t iova, uint64_t size)
{
	check_equal(CALL(domain->engine, ENGINE_UNMAP, domain->handle, .iova = iova, .size = size).size, size);
	for (struct leftover *item = leftovers; item; item = item->next)
		if (item->domain == domain && item->iova >= iova && item->iova + item->size <= iova + size)
			item->size = 0;
}

uint64_t iova_to_phys(const struct domain *domain, uint64_t iova)
{
	return CALL(domain->engine, ENGINE_IOVA_TO_PHYS, domain->handle, .iova = iova).physical;
}

void on_fault(const struct domain *domain, enum engine_fault_action action, uint64_t spare_page)
{
	CALL(domain->engine, ENGINE_ON_FAULT, domain->handle, action, .physical = spare_page);
}

unsigned faults_seen(const struct domain *domain, uint64_t *iova)
{
	struct engine_call call = CALL(domain->engine, ENGINE_FAULTS, domain->handle);

	*iova = call.iova;
	return call.count;
}

bool enable_page_faults(const struct engine *engine)
{
	return !engine_call(engine, ENGINE_PAGE_FAULTS, &(struct engine_call){});
}

uint32_t bind_process(struct engine *engine)
{
	struct engine_call call = {};
	int error = engine_call(engine, ENGINE_BIND, &call);

	/* VT-d shares memory only with a device that uses ATS. */
	if (error == -EOPNOTSUPP || error == -ENODEV || (error == -EINVAL && engine->pci && !engine_uses_ats(engine)))
		return 0;
	if (error)
		fail("cannot share memory with %s: %m", engine->id);
	engine->pasid = call.pasid;
	return call.handle;
}

struct interrupt request_interrupt(const struct engine *engine)
{
	int event = check_call(eventfd(0, EFD_NONBLOCK));
	struct engine_call call = CALL(engine, ENGINE_INTERRUPT, .count = event);

	return (struct interrupt){ call.handle, call.count, event };
}

void engine_suspend(const struct engine *engine)
{
	CALL(engine, ENGINE_SUSPEND);
	wait_until(!strcmp(read_file(format("%s/power/runtime_status", engine->sysfs)), "suspended"));
}

void engine_resume(const struct engine *engine)
{
	CALL(engine, ENGINE_RESUME);
}
