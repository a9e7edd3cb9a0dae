/* The two-step DMA API, dma_iova_*(). release() destroys a range with all that is linked into it. */
#ifndef IOMMULAB_IOVA_RANGE_H
#define IOMMULAB_IOVA_RANGE_H

#include "engine-module.h"

struct iova_range {
	const struct engine *engine;
	uint32_t handle;
	uint64_t iova;
};

/* `physical` is where its first byte will lead. Skips the test if the kernel lacks the API, or no IOMMU translates. */
struct iova_range new_iova_range(const struct engine *engine, uint64_t physical, size_t size, unsigned access);
void iova_link(struct iova_range range, size_t offset, uint64_t physical, size_t size);
void iova_sync(struct iova_range range, size_t offset, size_t size);
void iova_unlink(struct iova_range range, size_t offset, size_t size);

#endif
