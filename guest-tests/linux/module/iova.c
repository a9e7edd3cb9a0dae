// SPDX-License-Identifier: GPL-2.0
/* The two-step DMA API, dma_iova_*(): a range of addresses is allocated first, and memory is linked into it later. */
#include <linux/dma-mapping.h>

#include "driver.h"

#ifdef HAVE_dma_iova_try_alloc
struct range_link {
	struct list_head node;
	struct object *buffer;
	size_t offset, size;
};

struct iova_range {
	struct object object;
	struct dma_iova_state state;
	enum dma_data_direction direction;
	/* In the order of their offsets. */
	struct list_head links;
};

/* How many bytes the links cover without a gap, from one that starts at `offset` to the last that ends by `limit`. */
static size_t linked_run(struct iova_range *range, size_t offset, size_t limit)
{
	struct range_link *link;
	size_t end = offset;

	list_for_each_entry(link, &range->links, node)
		if (link->offset == end && link->size <= limit - end)
			end += link->size;
	return end - offset;
}

static void forget_links(struct iova_range *range, size_t offset, size_t size)
{
	struct range_link *link, *next;

	list_for_each_entry_safe(link, next, &range->links, node) {
		if (link->offset < offset || link->offset >= offset + size)
			continue;
		atomic_dec(&link->buffer->users);
		list_del(&link->node);
		kfree(link);
	}
}

static void release_range(struct engine *engine, struct object *object)
{
	struct iova_range *range = (struct iova_range *)object;
	size_t size = dma_iova_size(&range->state), run = linked_run(range, 0, size);
	struct range_link *link;

	list_for_each_entry(link, &range->links, node)
		if (link->offset >= run)
			dma_iova_unlink(engine->dev, &range->state, link->offset, link->size, range->direction, 0);
	if (run)
		dma_iova_destroy(engine->dev, &range->state, run, range->direction, 0);
	else
		dma_iova_free(engine->dev, &range->state);
	forget_links(range, 0, size);
}

static const struct object_type range_type = { release_range };

int engine_iova_alloc(struct engine *engine, struct engine_call *call)
{
	struct iova_range *range __free(kfree) = kzalloc(sizeof(*range), GFP_KERNEL);

	if (!range)
		return -ENOMEM;
	range->direction = engine_direction(call->flags);
	if (range->direction == DMA_NONE || !call->size || call->size > SSIZE_MAX)
		return -EINVAL;
	if (!dma_iova_try_alloc(engine->dev, &range->state, call->physical, call->size))
		return -ENOSPC;
	INIT_LIST_HEAD(&range->links);
	call->iova = range->state.addr;
	return engine_publish(engine, &no_free_ptr(range)->object, &range_type, call);
}

/* The range that a call names, if the call's addresses lie in it, and their offset. */
static struct iova_range *find_range(struct engine *engine, const struct engine_call *call, size_t *offset)
{
	struct iova_range *range = engine_find(engine, call->handle, &range_type);
	size_t size;

	if (!range)
		return ERR_PTR(-ENOENT);
	size = dma_iova_size(&range->state);
	if (!call->size || call->size > size || call->iova - range->state.addr > size - call->size)
		return ERR_PTR(-EINVAL);
	*offset = call->iova - range->state.addr;
	return range;
}

int engine_iova_link(struct engine *engine, struct engine_call *call)
{
	struct range_link *link __free(kfree) = kzalloc(sizeof(*link), GFP_KERNEL);
	struct iova_range *range;
	struct range_link *later;
	int error;

	if (!link)
		return -ENOMEM;
	range = find_range(engine, call, &link->offset);
	if (IS_ERR(range))
		return PTR_ERR(range);
	link->size = call->size;
	link->buffer = engine_buffer_at(engine, call->physical, call->size);
	if (!link->buffer)
		return -EINVAL;
	list_for_each_entry(later, &range->links, node) {
		if (later->offset >= link->offset + link->size)
			break;
		if (later->offset + later->size > link->offset)
			return -EEXIST;
	}
	error = dma_iova_link(engine->dev, &range->state, call->physical, link->offset, link->size, range->direction, 0);
	if (error)
		return error;
	atomic_inc(&link->buffer->users);
	list_add_tail(&no_free_ptr(link)->node, &later->node);
	/* The buffer may be newer than the range, which must still be released first. */
	list_move(&range->object.link, &engine->objects);
	return 0;
}

int engine_iova_sync(struct engine *engine, struct engine_call *call)
{
	size_t offset;
	struct iova_range *range = find_range(engine, call, &offset);

	return IS_ERR(range) ? PTR_ERR(range) : dma_iova_sync(engine->dev, &range->state, offset, call->size);
}

int engine_iova_unlink(struct engine *engine, struct engine_call *call)
{
	size_t offset;
	struct iova_range *range = find_range(engine, call, &offset);

	if (IS_ERR(range))
		return PTR_ERR(range);
	if (linked_run(range, offset, offset + call->size) != call->size)
		return -EINVAL;
	dma_iova_unlink(engine->dev, &range->state, offset, call->size, range->direction, 0);
	forget_links(range, offset, call->size);
	return 0;
}
#else
int engine_iova_alloc(struct engine *engine, struct engine_call *call)
{
	return -EOPNOTSUPP;
}

int engine_iova_link(struct engine *engine, struct engine_call *call)
{
	return -EOPNOTSUPP;
}

int engine_iova_sync(struct engine *engine, struct engine_call *call)
{
	return -EOPNOTSUPP;
}

int engine_iova_unlink(struct engine *engine, struct engine_call *call)
{
	return -EOPNOTSUPP;
}
#endif
