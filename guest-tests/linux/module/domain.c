// SPDX-License-Identifier: GPL-2.0
/* The IOMMU API. */
#include <linux/dma-map-ops.h>
#include <linux/io.h>
#include <linux/iommu.h>
#include <linux/moduleparam.h>

#ifdef CONFIG_ARM_DMA_USE_IOMMU
#include <asm/dma-iommu.h>
#endif

#include "driver.h"

static bool vtd_generic_pt = IS_ENABLED(CONFIG_IOMMU_PT_VTDSS);
module_param(vtd_generic_pt, bool, 0444);
MODULE_PARM_DESC(vtd_generic_pt, "Tells tests whether VT-d keeps its tables with the generic page-table code");

struct domain {
	struct object object;
	struct engine *engine;
	struct iommu_domain *iommu;
	bool has_handler;
	/* These are shared with the fault handler. A test changes the first two while its device is idle. */
	enum engine_fault_action action;
	phys_addr_t spare_page;
	atomic_t faults;
	unsigned long fault_iova;
	bool fault_was_write;
};

struct attachment {
	struct object object;
	struct domain *domain;
	ioasid_t pasid;
	/* On 32-bit Arm, the DMA API's own domain, which has to make way. */
	struct dma_iommu_mapping *displaced;
};

static void release_domain(struct engine *engine, struct object *object)
{
	iommu_domain_free(((struct domain *)object)->iommu);
}

static const struct object_type domain_type = { release_domain };

int engine_domain(struct engine *engine, struct engine_call *call)
{
	struct domain *domain __free(kfree) = kzalloc(sizeof(*domain), GFP_KERNEL);

	if (!domain)
		return -ENOMEM;
	domain->engine = engine;
	domain->iommu = iommu_paging_domain_alloc(engine->dev);
	if (IS_ERR(domain->iommu))
		return PTR_ERR(domain->iommu);
	return engine_publish(engine, &no_free_ptr(domain)->object, &domain_type, call);
}

static struct iommu_domain *find_domain(struct engine *engine, u32 handle)
{
	struct domain *domain = engine_find(engine, handle, &domain_type);

	if (handle == ENGINE_CURRENT_DOMAIN)
		return iommu_get_domain_for_dev(engine->dev);
	return domain ? domain->iommu : NULL;
}

int engine_domain_info(struct engine *engine, struct engine_call *call)
{
	struct iommu_domain *domain = find_domain(engine, call->handle);

	if (!domain)
		return -ENOENT;
	call->size = domain->pgsize_bitmap;
	call->iova = domain->geometry.aperture_start;
	call->physical = domain->geometry.aperture_end;
	call->flags = domain->type;
	return 0;
}

/* An M4U's domain has neither an aperture nor a table before its first attachment, and its driver does not check. */
static struct iommu_domain *find_table(struct engine *engine, const struct engine_call *call)
{
	struct iommu_domain *domain = find_domain(engine, call->handle);

	if (!domain)
		return ERR_PTR(-ENOENT);
	if (!(domain->type & __IOMMU_DOMAIN_PAGING) || !domain->geometry.aperture_end)
		return ERR_PTR(-EINVAL);
	if (call->iova > ULONG_MAX || call->size > SIZE_MAX || call->physical > PHYS_ADDR_MAX)
		return ERR_PTR(-EOVERFLOW);
	return domain;
}

static int protection(struct engine *engine, u32 flags)
{
	return (flags & ENGINE_READ ? IOMMU_READ : 0) | (flags & ENGINE_WRITE ? IOMMU_WRITE : 0) |
	       (dev_is_dma_coherent(engine->dev) ? IOMMU_CACHE : 0);
}

int engine_map(struct engine *engine, struct engine_call *call)
{
	struct iommu_domain *domain = find_table(engine, call);

	if (IS_ERR(domain))
		return PTR_ERR(domain);
	return iommu_map(domain, call->iova, call->physical, call->size, protection(engine, call->flags), GFP_KERNEL);
}

int engine_unmap(struct engine *engine, struct engine_call *call)
{
	struct iommu_domain *domain = find_table(engine, call);

	if (IS_ERR(domain))
		return PTR_ERR(domain);
	call->size = iommu_unmap(domain, call->iova, call->size);
	return 0;
}

int engine_iova_to_phys(struct engine *engine, struct engine_call *call)
{
	struct iommu_domain *domain = find_table(engine, call);

	if (IS_ERR(domain))
		return PTR_ERR(domain);
	call->physical = iommu_iova_to_phys(domain, call->iova);
	return 0;
}

static int handle_fault(struct iommu_domain *iommu, struct device *dev, unsigned long iova, int flags, void *token)
{
	struct domain *domain = token;
	struct engine *engine = domain->engine;

	WRITE_ONCE(domain->fault_iova, iova);
	WRITE_ONCE(domain->fault_was_write, flags & IOMMU_FAULT_WRITE);
	atomic_inc_return_release(&domain->faults);
	switch (READ_ONCE(domain->action)) {
	case ENGINE_FAULT_ABORT:
		for (int channel = 0; channel < ENGINE_CHANNELS; channel++)
			if (readl(engine->registers + ENGINE_STATE(channel)) & ENGINE_STATE_HELD)
				writel(ENGINE_COMMAND_ABORT, engine->registers + ENGINE_COMMAND(channel));
		return 0;
	case ENGINE_FAULT_MAP:
		/* A driver may let the access retry before it calls us, and then the same fault comes twice. */
		if (iommu_iova_to_phys(iommu, iova))
			return 0;
		return iommu_map(iommu, iova & PAGE_MASK, domain->spare_page, PAGE_SIZE,
				 protection(engine, ENGINE_READ | ENGINE_WRITE), GFP_ATOMIC);
	default:
		return -ENOSYS;
	}
}

int engine_on_fault(struct engine *engine, struct engine_call *call)
{
	struct domain *domain = engine_find(engine, call->handle, &domain_type);

	if (!domain)
		return -ENOENT;
	if (call->flags > ENGINE_FAULT_MAP)
		return -EINVAL;
	domain->spare_page = call->physical;
	WRITE_ONCE(domain->action, call->flags);
	if (!domain->has_handler)
		iommu_set_fault_handler(domain->iommu, handle_fault, domain);
	domain->has_handler = true;
	return 0;
}

int engine_faults(struct engine *engine, struct engine_call *call)
{
	struct domain *domain = engine_find(engine, call->handle, &domain_type);

	if (!domain)
		return -ENOENT;
	call->count = atomic_read_acquire(&domain->faults);
	call->iova = READ_ONCE(domain->fault_iova);
	call->flags = READ_ONCE(domain->fault_was_write) ? ENGINE_WRITE : ENGINE_READ;
	return 0;
}

#ifdef CONFIG_ARM_DMA_USE_IOMMU
static struct dma_iommu_mapping *displace_dma_domain(struct device *dev)
{
	struct dma_iommu_mapping *mapping = to_dma_iommu_mapping(dev);

	if (mapping)
		arm_iommu_detach_device(dev);
	return mapping;
}

static void restore_dma_domain(struct device *dev, struct dma_iommu_mapping *mapping)
{
	if (mapping && arm_iommu_attach_device(dev, mapping))
		dev_err(dev, "cannot return to the domain of the DMA API\n");
}
#else
static struct dma_iommu_mapping *displace_dma_domain(struct device *dev)
{
	return NULL;
}

static void restore_dma_domain(struct device *dev, struct dma_iommu_mapping *mapping)
{
}
#endif

static void release_attachment(struct engine *engine, struct object *object)
{
	struct attachment *attachment = (struct attachment *)object;
	struct iommu_domain *domain = attachment->domain->iommu;

	if (attachment->pasid)
		iommu_detach_device_pasid(domain, engine->dev, attachment->pasid);
	else
		iommu_detach_group(domain, engine->dev->iommu_group);
	restore_dma_domain(engine->dev, attachment->displaced);
	atomic_dec(&attachment->domain->object.users);
}

static const struct object_type attachment_type = { release_attachment, .needs_power = true };

/* PASID 0 is counted, and stands for requests without one. */
bool engine_has_pasids(struct engine *engine)
{
	return engine->dev->iommu && engine->dev->iommu->max_pasids > 1;
}

int engine_attach(struct engine *engine, struct engine_call *call)
{
	struct attachment *attachment __free(kfree) = kzalloc(sizeof(*attachment), GFP_KERNEL);
	struct domain *domain = engine_find(engine, call->handle, &domain_type);
	struct device *dev = engine->dev;
	int error;

	if (!attachment)
		return -ENOMEM;
	if (!domain)
		return -ENOENT;
	if (engine->suspended)
		return -EBUSY;
	if (call->pasid) {
		/* The core would report success for a device that has no PASIDs, and attach nothing. */
		if (!engine_has_pasids(engine))
			return -EOPNOTSUPP;
		error = iommu_attach_device_pasid(domain->iommu, dev, call->pasid, NULL);
	} else {
		attachment->displaced = displace_dma_domain(dev);
		error = iommu_attach_group(domain->iommu, dev->iommu_group);
	}
	if (error) {
		restore_dma_domain(dev, attachment->displaced);
		return error;
	}
	attachment->domain = domain;
	attachment->pasid = call->pasid;
	atomic_inc(&domain->object.users);
	return engine_publish(engine, &no_free_ptr(attachment)->object, &attachment_type, call);
}
