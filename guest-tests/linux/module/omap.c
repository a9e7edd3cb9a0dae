// SPDX-License-Identifier: GPL-2.0
/* What a master of an OMAP MMU has to do for itself. */
#include <linux/iommu.h>
#include <linux/of.h>
#include <linux/of_address.h>
#include <linux/of_platform.h>
#include <linux/omap-iommu.h>
#include <linux/platform_device.h>

#include "driver.h"

/* The first MMU of a master, with a reference, if it is an OMAP's. */
static struct device_node *first_mmu(struct device_node *master)
{
	struct device_node *mmu = of_parse_phandle(master, "iommus", 0);

	if (mmu && (of_device_is_compatible(mmu, "ti,dra7-iommu") || of_device_is_compatible(mmu, "ti,dra7-dsp-iommu")))
		return mmu;
	of_node_put(mmu);
	return NULL;
}

/* No device link joins a master to its MMUs: they stay awake while it is attached, unless it says otherwise. */
void engine_omap_set_active(struct device *dev, bool active)
{
	struct iommu_domain *domain = iommu_get_domain_for_dev(dev);
	struct device_node *mmu __free(device_node) = first_mmu(dev->of_node);

	if (!mmu || !domain || !(domain->type & __IOMMU_DOMAIN_PAGING))
		return;
	if (active)
		omap_iommu_domain_activate(domain);
	else
		omap_iommu_domain_deactivate(domain);
}

#if defined(CONFIG_OMAP_IOMMU) && defined(HAVE_iommu_fwspec_init)
/*
 * Where omap-iommu has no of_xlate, as in 6.12, a device from the tree never gets its MMUs. A device that names its MMU
 * before it is added does, so each master is replaced by such a one, under the same name.
 */
static DEFINE_XARRAY_ALLOC(created);

static int is_iommu_without_xlate(struct device *dev, void *unused)
{
	return dev->class && !strcmp(dev->class->name, "iommu") && !dev_to_iommu_device(dev)->ops->of_xlate;
}

static bool lacks_xlate(struct device_node *mmu)
{
	struct platform_device *pdev = of_find_device_by_node(mmu);
	bool lacks = pdev && device_for_each_child(&pdev->dev, NULL, is_iommu_without_xlate);

	platform_device_put(pdev);
	return lacks;
}

static int replace_device(struct device_node *node, struct device_node *mmu)
{
	struct platform_device *old = of_find_device_by_node(node), *pdev;
	struct resource registers;
	char name[48];
	u32 index;
	int error;

	if (old) {
		of_platform_device_destroy(&old->dev, NULL);
		platform_device_put(old);
	}
	error = of_address_to_resource(node, 0, &registers);
	if (error)
		return error;
	snprintf(name, sizeof(name), "%llx.%pOFn", (u64)registers.start, node);
	pdev = platform_device_alloc(name, PLATFORM_DEVID_NONE);
	if (!pdev)
		return -ENOMEM;
	device_set_node(&pdev->dev, of_fwnode_handle(of_node_get(node)));
	error = platform_device_add_resources(pdev, &registers, 1) ?:
		iommu_fwspec_init(&pdev->dev, of_fwnode_handle(mmu)) ?: platform_device_add(pdev);
	if (error) {
		platform_device_put(pdev);
		return error;
	}
	error = xa_alloc(&created, &index, pdev, xa_limit_16b, GFP_KERNEL);
	if (error)
		platform_device_unregister(pdev);
	return error;
}

int engine_omap_create_devices(void)
{
	struct device_node *node;

	for_each_compatible_node(node, NULL, ENGINE_COMPATIBLE) {
		struct device_node *mmu __free(device_node) = first_mmu(node);
		int error = mmu && lacks_xlate(mmu) ? replace_device(node, mmu) : 0;

		if (error) {
			of_node_put(node);
			return error;
		}
	}
	return 0;
}

void engine_omap_destroy_devices(void)
{
	struct platform_device *pdev;
	unsigned long index;

	xa_for_each(&created, index, pdev)
		platform_device_unregister(pdev);
	xa_destroy(&created);
}
#else
int engine_omap_create_devices(void)
{
	return 0;
}

void engine_omap_destroy_devices(void)
{
}
#endif
