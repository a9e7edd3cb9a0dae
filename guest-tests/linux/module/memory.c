// SPDX-License-Identifier: GPL-2.0
/* Buffers, and the DMA API. */
#include <linux/dma-mapping.h>
#include <linux/io.h>
#include <linux/mm.h>
#include <linux/scatterlist.h>
#include <linux/sizes.h>
#include <linux/uaccess.h>

#include "driver.h"

#define MAX_BUFFER_SIZE SZ_64M

struct buffer {
	struct object object;
	size_t size;
	/* Either pages, or coherent memory with its DMA address. */
	struct page *pages;
	void *coherent;
	dma_addr_t iova;
};

struct streaming {
	struct object object;
	enum dma_data_direction direction;
	bool scatter;
	struct sg_table table;
	struct buffer *buffers[];
};

static void release_buffer(struct engine *engine, struct object *object)
{
	struct buffer *buffer = (struct buffer *)object;

	if (buffer->pages)
		__free_pages(buffer->pages, get_order(buffer->size));
	else
		dma_free_coherent(engine->dev, buffer->size, buffer->coherent, buffer->iova);
}

static const struct object_type buffer_type = { release_buffer };

static int allocate(struct engine *engine, struct engine_call *call, bool coherent)
{
	struct buffer *buffer __free(kfree) = kzalloc(sizeof(*buffer), GFP_KERNEL);
	gfp_t flags = GFP_KERNEL | __GFP_NOWARN;

	if (!buffer)
		return -ENOMEM;
	if (!call->size || call->size > MAX_BUFFER_SIZE)
		return -EINVAL;
	buffer->size = PAGE_ALIGN(call->size);
	if (coherent)
		buffer->coherent = dma_alloc_coherent(engine->dev, buffer->size, &buffer->iova, flags);
	else
		buffer->pages = alloc_pages(flags | __GFP_ZERO | __GFP_COMP, get_order(buffer->size));
	if (!buffer->coherent && !buffer->pages)
		return -ENOMEM;
	call->iova = buffer->iova;
	call->physical = buffer->pages ? page_to_phys(buffer->pages) : 0;
	call->pointer = (unsigned long)(buffer->pages ? page_address(buffer->pages) : buffer->coherent);
	return engine_publish(engine, &no_free_ptr(buffer)->object, &buffer_type, call);
}

int engine_buffer(struct engine *engine, struct engine_call *call)
{
	return allocate(engine, call, false);
}

int engine_coherent(struct engine *engine, struct engine_call *call)
{
	return allocate(engine, call, true);
}

struct object *engine_buffer_at(struct engine *engine, u64 physical, u64 size)
{
	struct object *object;

	list_for_each_entry(object, &engine->objects, link) {
		struct buffer *buffer = (struct buffer *)object;

		if (object->type == &buffer_type && buffer->pages && size <= buffer->size &&
		    physical - page_to_phys(buffer->pages) <= buffer->size - size)
			return object;
	}
	return NULL;
}

static void open_view(struct vm_area_struct *vma)
{
	atomic_inc(&((struct object *)vma->vm_private_data)->users);
}

static void close_view(struct vm_area_struct *vma)
{
	atomic_dec(&((struct object *)vma->vm_private_data)->users);
}

static const struct vm_operations_struct view_operations = { .open = open_view, .close = close_view };

int engine_mmap(struct engine *engine, struct vm_area_struct *vma)
{
	struct buffer *buffer = engine_find(engine, vma->vm_pgoff, &buffer_type);
	size_t size = vma->vm_end - vma->vm_start;
	int error;

	if (!buffer || size > buffer->size || !(vma->vm_flags & VM_SHARED))
		return -EINVAL;
	vma->vm_pgoff = 0;
	if (buffer->pages)
		error = remap_pfn_range(vma, vma->vm_start, page_to_pfn(buffer->pages), size, vma->vm_page_prot);
	else
		error = dma_mmap_coherent(engine->dev, vma, buffer->coherent, buffer->iova, buffer->size);
	if (error)
		return error;
	vma->vm_private_data = buffer;
	vma->vm_ops = &view_operations;
	open_view(vma);
	return 0;
}

static void release_streaming(struct engine *engine, struct object *object)
{
	struct streaming *mapping = (struct streaming *)object;
	struct scatterlist *first = mapping->table.sgl;

	if (mapping->scatter)
		dma_unmap_sgtable(engine->dev, &mapping->table, mapping->direction, 0);
	else
		dma_unmap_page(engine->dev, sg_dma_address(first), first->length, mapping->direction);
	for (unsigned int i = 0; i < mapping->table.orig_nents; i++)
		atomic_dec(&mapping->buffers[i]->object.users);
	sg_free_table(&mapping->table);
}

static const struct object_type streaming_type = { release_streaming };

static int map_segments(struct engine *engine, struct streaming *mapping, const struct engine_segment *segments)
{
	struct scatterlist *entry;
	unsigned int i;

	for_each_sgtable_sg(&mapping->table, entry, i) {
		struct buffer *buffer = engine_find(engine, segments[i].buffer, &buffer_type);
		u64 offset = segments[i].address;

		if (!buffer || !buffer->pages || !segments[i].size || offset > buffer->size ||
		    segments[i].size > buffer->size - offset)
			return -EINVAL;
		mapping->buffers[i] = buffer;
		sg_set_page(entry, buffer->pages + (offset >> PAGE_SHIFT), segments[i].size, offset & ~PAGE_MASK);
	}
	if (mapping->scatter)
		return dma_map_sgtable(engine->dev, &mapping->table, mapping->direction, 0);
	entry = mapping->table.sgl;
	sg_dma_address(entry) = dma_map_page(engine->dev, sg_page(entry), entry->offset, entry->length, mapping->direction);
	sg_dma_len(entry) = entry->length;
	return dma_mapping_error(engine->dev, sg_dma_address(entry));
}

enum dma_data_direction engine_direction(u32 flags)
{
	static const enum dma_data_direction directions[] = { DMA_NONE, DMA_TO_DEVICE, DMA_FROM_DEVICE, DMA_BIDIRECTIONAL };

	return directions[flags & (ENGINE_READ | ENGINE_WRITE)];
}

int engine_dma_map(struct engine *engine, struct engine_call *call)
{
	enum dma_data_direction direction = engine_direction(call->flags);
	struct engine_segment *segments __free(kfree) = NULL;
	struct streaming *mapping __free(kfree) = NULL;
	void __user *list = u64_to_user_ptr(call->pointer);
	bool scatter = call->flags & ENGINE_SCATTER;
	struct scatterlist *entry;
	unsigned int i;
	int error;

	if (direction == DMA_NONE || !call->count || call->count > (scatter ? ENGINE_MAX_SEGMENTS : 1))
		return -EINVAL;
	segments = kcalloc(call->count, sizeof(*segments), GFP_KERNEL);
	mapping = kzalloc(struct_size(mapping, buffers, call->count), GFP_KERNEL);
	if (!segments || !mapping)
		return -ENOMEM;
	if (copy_from_user(segments, list, call->count * sizeof(*segments)))
		return -EFAULT;
	mapping->direction = direction;
	mapping->scatter = scatter;
	error = sg_alloc_table(&mapping->table, call->count, GFP_KERNEL) ?: map_segments(engine, mapping, segments);
	if (error) {
		sg_free_table(&mapping->table);
		return error;
	}
	for (i = 0; i < call->count; i++)
		atomic_inc(&mapping->buffers[i]->object.users);
	for_each_sgtable_dma_sg(&mapping->table, entry, i)
		segments[i] = (struct engine_segment){ .size = sg_dma_len(entry), .address = sg_dma_address(entry) };
	call->count = mapping->table.nents;
	error = engine_publish(engine, &no_free_ptr(mapping)->object, &streaming_type, call);
	return error ?: copy_to_user(list, segments, call->count * sizeof(*segments)) ? -EFAULT : 0;
}
