#include "iova-range.h"

#include <errno.h>

struct iova_range new_iova_range(const struct engine *engine, uint64_t physical, size_t size, unsigned access)
{
	struct engine_call call = { .flags = access, .physical = physical, .size = size };
	int error = engine_call(engine, ENGINE_IOVA_ALLOC, &call);

	if (error == -EOPNOTSUPP)
		skip("the kernel has no dma_iova_* API");
	if (dma_mode(engine) == DMA_PASS_THROUGH) {
		check_equal(-error, ENOSPC);
		skip("the dma_iova_* API is not for a device in pass-through mode");
	}
	if (error)
		fail("no range of %#zx bytes for %s: %m", size, engine->id);
	return (struct iova_range){ engine, call.handle, call.iova };
}

static void act(struct iova_range range, const char *verb, unsigned long command, size_t offset, uint64_t physical, size_t size)
{
	struct engine_call call = { range.handle, .iova = range.iova + offset, .physical = physical, .size = size };

	if (engine_call(range.engine, command, &call))
		fail("cannot %s %#zx bytes at %#llx for %s: %m", verb, size, call.iova, range.engine->id);
}

void iova_link(struct iova_range range, size_t offset, uint64_t physical, size_t size)
{
	act(range, "link", ENGINE_IOVA_LINK, offset, physical, size);
}

void iova_sync(struct iova_range range, size_t offset, size_t size)
{
	act(range, "sync", ENGINE_IOVA_SYNC, offset, 0, size);
}

void iova_unlink(struct iova_range range, size_t offset, size_t size)
{
	act(range, "unlink", ENGINE_IOVA_UNLINK, offset, 0, size);
}
