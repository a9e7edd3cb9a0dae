/*
 * The kernel's DMA and IOMMU APIs for a dma-engine, through the guest module. A test that uses this has the tag
 * @guest-module. All that it makes is undone by engine_close(), or when it ends.
 */
#ifndef IOMMULAB_ENGINE_MODULE_H
#define IOMMULAB_ENGINE_MODULE_H

#include "../module/interface.h"
#include "engine.h"

#define ENGINE_READ_WRITE (ENGINE_READ | ENGINE_WRITE)

struct engine *engine_open(const char *id);
/* Virtual function `index` of an engine whose VFs are enabled. */
struct engine *engine_open_vf(const char *id, unsigned index);
void engine_close(struct engine *engine);

/*
 * For a file of several tests: run_case(argv[1], bus, CASE(a), CASE(b)) runs test_a or test_b on the first engine of the
 * bus "pci" or "platform", or with NULL on that of each. It skips the test if there is none.
 */
#define run_case(name, bus, ...) run_named_case(name, bus, (const struct test_case[]){ __VA_ARGS__, {} })
#define CASE(name) { #name, test_##name }

struct test_case {
	const char *name;
	void (*test)(struct engine *engine);
};

void run_named_case(const char *name, const char *bus, const struct test_case *cases);

/* Whether one of the module's parameters, which say how the kernel was built, is true. */
bool engine_module_flag(const char *parameter);
/* Any ioctl of interface.h: 0, or a negative errno. */
int engine_call(const struct engine *engine, unsigned long command, struct engine_call *call);
/* Ends a streaming mapping, an attachment, a binding or an interrupt. */
void release(const struct engine *engine, uint32_t handle);

/* Memory. */

struct buffer {
	uint32_t handle;
	uint8_t *bytes;
	size_t size;
	/* A coherent buffer has the second, and any other the first. */
	uint64_t physical, iova;
	uint64_t kernel_address;
};

/* Contiguous and naturally aligned, so at most 4 MiB on most kernels. */
struct buffer new_buffer(struct engine *engine, size_t size);
struct buffer new_coherent_buffer(struct engine *engine, size_t size);

/* The DMA API. */

struct streaming {
	uint32_t handle;
	/* How many segments the device sees, and the address of the first. */
	unsigned count;
	uint64_t iova;
};

struct streaming dma_map(const struct engine *engine, struct buffer buffer, size_t offset, size_t size, unsigned access);
/* It overwrites the segments with those that the device sees. */
struct streaming dma_map_segments(const struct engine *engine, struct engine_segment *segments, unsigned count,
				  unsigned access);

enum dma_mode { DMA_STRICT, DMA_LAZY, DMA_PASS_THROUGH };

enum dma_mode dma_mode(const struct engine *engine);

/* The IOMMU API. */

struct domain {
	struct engine *engine;
	uint32_t handle;
	/* The last one that attach() made. */
	uint32_t attachment;
	/* These are known once it has been attached. */
	uint64_t page_sizes, first, last;
	size_t page_size;
	/* The start of 1 GiB, aligned to that, which no reserved region or DMA API mapping is likely to touch. */
	uint64_t base;
};

/* Behind an OMAP MMU, its fault handler starts with ENGINE_FAULT_ABORT. */
struct domain *new_domain(struct engine *engine);
struct domain *new_attached_domain(struct engine *engine);
/* The domain that the device is in, such as that of the DMA API. */
struct domain *current_domain(struct engine *engine);
/* Detaches it first. Its mappings stay to the end, except on an M4U, where all domains share one table. */
void free_domain(struct domain *domain);

/* With PASID 0, for requests without one. Returns 0, or a negative errno. */
int try_attach(struct domain *domain, uint32_t pasid);
void attach(struct domain *domain, uint32_t pasid);
void detach(struct domain *domain);

void map(struct domain *domain, uint64_t iova, uint64_t physical, uint64_t size, unsigned access);
void map_buffer(struct domain *domain, uint64_t iova, struct buffer buffer);
/*
 * Maps the whole naturally aligned `size` of physical addresses around a buffer, and returns the buffer's IOVA. So one
 * small buffer serves to test a page of any size.
 */
uint64_t map_around(struct domain *domain, uint64_t iova, struct buffer buffer, uint64_t size);
void unmap(struct domain *domain, uint64_t iova, uint64_t size);
uint64_t iova_to_phys(const struct domain *domain, uint64_t iova);

/* Only some IOMMU drivers call a domain's fault handler: omap-iommu does. */
void on_fault(const struct domain *domain, enum engine_fault_action action, uint64_t spare_page);
/* How many faults the handler has seen, and the address of the last. */
unsigned faults_seen(const struct domain *domain, uint64_t *iova);

/* Page faults and shared virtual addressing. */

/* Whether the kernel agrees to turn on PRI or stalls. Always true where it decides that later, by itself. */
bool enable_page_faults(const struct engine *engine);
/* Shares this process's memory and sets engine->pasid. Returns the binding's handle, or 0 where the kernel cannot. */
uint32_t bind_process(struct engine *engine);

/* Interrupts and power. */

struct interrupt {
	uint32_t handle;
	/* Linux's number, and an eventfd for take_events() of vfio.h. */
	int irq, event;
};

/* That of channel 0. On Arm an MSI needs a mapping, which only the DMA API's domain has. */
struct interrupt request_interrupt(const struct engine *engine);
/* It returns once the device has suspended. Its IOMMU may follow a little later. */
void engine_suspend(const struct engine *engine);
void engine_resume(const struct engine *engine);

#endif
