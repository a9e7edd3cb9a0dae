// SPDX-License-Identifier: GPL-2.0
/* Shared virtual addressing and I/O page faults. */
#include <linux/iommu.h>
#include <linux/moduleparam.h>
#include <linux/sched.h>

#include "driver.h"

/* Where these calls are gone, an IOMMU driver turns the features on by itself. */
#ifdef HAVE_iommu_dev_enable_feature
#define enable_feature(dev, name) iommu_dev_enable_feature(dev, IOMMU_DEV_FEAT_##name)
#define disable_feature(dev, name) iommu_dev_disable_feature(dev, IOMMU_DEV_FEAT_##name)
#else
#define enable_feature(dev, name) 0
#define disable_feature(dev, name) ((void)0)
#endif

static bool iopf = IS_ENABLED(CONFIG_IOMMU_IOPF);
module_param(iopf, bool, 0444);
MODULE_PARM_DESC(iopf, "Tells tests whether the kernel answers stalls and page requests at all");

struct binding {
	struct object object;
	struct iommu_sva *sva;
};

static void release_page_faults(struct engine *engine, struct object *object)
{
	disable_feature(engine->dev, IOPF);
}

static const struct object_type page_faults_type = { release_page_faults, .needs_power = true };

int engine_page_faults(struct engine *engine, struct engine_call *call)
{
	struct object *object __free(kfree) = kzalloc(sizeof(*object), GFP_KERNEL);

	if (!object)
		return -ENOMEM;
	if (engine->suspended)
		return -EBUSY;
	return enable_feature(engine->dev, IOPF) ?: engine_publish(engine, no_free_ptr(object), &page_faults_type, call);
}

static void release_binding(struct engine *engine, struct object *object)
{
	iommu_sva_unbind_device(((struct binding *)object)->sva);
	if (!--engine->bindings)
		disable_feature(engine->dev, SVA);
}

static const struct object_type binding_type = { release_binding, .needs_power = true };

int engine_bind(struct engine *engine, struct engine_call *call)
{
	struct binding *binding __free(kfree) = kzalloc(sizeof(*binding), GFP_KERNEL);

	if (!binding)
		return -ENOMEM;
	if (engine->suspended)
		return -EBUSY;
	/* For a device that has no PASIDs, the core would report that they have run out. */
	if (!IS_ENABLED(CONFIG_IOMMU_SVA) || !engine_has_pasids(engine))
		return -EOPNOTSUPP;
	if (!engine->bindings && enable_feature(engine->dev, SVA))
		return -EOPNOTSUPP;
	binding->sva = iommu_sva_bind_device(engine->dev, current->mm);
	if (IS_ERR(binding->sva)) {
		if (!engine->bindings)
			disable_feature(engine->dev, SVA);
		return PTR_ERR(binding->sva);
	}
	engine->bindings++;
	call->pasid = iommu_sva_get_pasid(binding->sva);
	return engine_publish(engine, &no_free_ptr(binding)->object, &binding_type, call);
}
