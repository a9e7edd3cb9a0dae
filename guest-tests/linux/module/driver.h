/* SPDX-License-Identifier: GPL-2.0 */
#ifndef IOMMULAB_ENGINE_DRIVER_H
#define IOMMULAB_ENGINE_DRIVER_H

#include <linux/device.h>
#include <linux/dma-direction.h>
#include <linux/list.h>
#include <linux/miscdevice.h>
#include <linux/mutex.h>
#include <linux/slab.h>
#include <linux/xarray.h>

#include "interface.h"

#define ENGINE_COMPATIBLE "iommulab,dma-engine"

/* The few registers that the module itself uses; see docs/dma-engine.md. */
#define ENGINE_REGISTERS_SIZE 0x1000
#define ENGINE_ID 0x00
#define ENGINE_CONTROL 0x10
#define ENGINE_CONTROL_RESET BIT(0)
#define ENGINE_INTERRUPTS 0x14
#define ENGINE_CHANNELS 4
#define ENGINE_COMMAND(channel) (0x140 + 0x100 * (channel))
#define ENGINE_COMMAND_ABORT BIT(1)
#define ENGINE_STATE(channel) (0x144 + 0x100 * (channel))
#define ENGINE_STATE_HELD BIT(1)

struct engine {
	struct device *dev;
	void __iomem *registers;
	struct miscdevice misc;
	/* Guards all that follows. */
	struct mutex lock;
	bool open;
	bool suspended;
	/* How many address spaces share the device. */
	unsigned int bindings;
	struct xarray handles;
	/* Newest first, which is an order in which they can be released. */
	struct list_head objects;
};

struct object;

struct object_type {
	/* Undoes what the ioctl did. The caller frees the object. */
	void (*release)(struct engine *engine, struct object *object);
	bool needs_power;
};

/* The first member of every object. */
struct object {
	const struct object_type *type;
	struct list_head link;
	u32 handle;
	atomic_t users;
};

typedef int engine_operation(struct engine *engine, struct engine_call *call);

/* file.c */
int engine_add(struct device *dev, void __iomem *registers);
void engine_remove(struct device *dev);
/* Gives an object its handle; when that fails, releases it. */
int engine_publish(struct engine *engine, struct object *object, const struct object_type *type,
		   struct engine_call *call);
/* The object, or NULL if the handle is none of this type. */
void *engine_find(struct engine *engine, u32 handle, const struct object_type *type);

/* bus.c */
engine_operation engine_interrupt;

/* memory.c */
engine_operation engine_buffer, engine_coherent, engine_dma_map;
int engine_mmap(struct engine *engine, struct vm_area_struct *vma);
enum dma_data_direction engine_direction(u32 flags);
/* The buffer of pages that holds all of this physical range, or NULL. */
struct object *engine_buffer_at(struct engine *engine, u64 physical, u64 size);

/* iova.c */
engine_operation engine_iova_alloc, engine_iova_link, engine_iova_sync, engine_iova_unlink;

/* domain.c */
engine_operation engine_domain, engine_domain_info, engine_attach, engine_map, engine_unmap, engine_iova_to_phys,
	engine_on_fault, engine_faults;
bool engine_has_pasids(struct engine *engine);

/* sva.c */
engine_operation engine_page_faults, engine_bind;

/* omap.c */
int engine_omap_create_devices(void);
void engine_omap_destroy_devices(void);
void engine_omap_set_active(struct device *dev, bool active);

#endif
