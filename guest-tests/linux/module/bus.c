// SPDX-License-Identifier: GPL-2.0
/* Binds to dma-engine on PCI and as a platform device. */
#include <linux/dma-mapping.h>
#include <linux/eventfd.h>
#include <linux/interrupt.h>
#include <linux/module.h>
#include <linux/of.h>
#include <linux/pci.h>
#include <linux/platform_device.h>
#include <linux/pm_runtime.h>

#include "driver.h"

#define DRIVER_NAME "dma-engine"

struct interrupt {
	struct object object;
	struct engine *engine;
	struct eventfd_ctx *event;
	int irq;
};

static irqreturn_t handle_interrupt(int irq, void *data)
{
	struct interrupt *interrupt = data;
	void __iomem *status = interrupt->engine->registers + ENGINE_INTERRUPTS;
	u32 channels = readl(status);

	if (!channels)
		return IRQ_NONE;
	writel(channels, status);
	eventfd_signal(interrupt->event);
	return IRQ_HANDLED;
}

static int get_irq(struct device *dev)
{
	int count;

	if (!dev_is_pci(dev))
		return platform_get_irq(to_platform_device(dev), 0);
	count = pci_alloc_irq_vectors(to_pci_dev(dev), 1, 1, PCI_IRQ_MSIX);
	return count < 0 ? count : pci_irq_vector(to_pci_dev(dev), 0);
}

static void put_irq(struct device *dev)
{
#ifdef CONFIG_PCI
	if (dev_is_pci(dev))
		pci_free_irq_vectors(to_pci_dev(dev));
#endif
}

static void release_interrupt(struct engine *engine, struct object *object)
{
	struct interrupt *interrupt = (struct interrupt *)object;

	free_irq(interrupt->irq, interrupt);
	put_irq(engine->dev);
	eventfd_ctx_put(interrupt->event);
}

static const struct object_type interrupt_type = { release_interrupt, .needs_power = true };

int engine_interrupt(struct engine *engine, struct engine_call *call)
{
	struct interrupt *interrupt __free(kfree) = kzalloc(sizeof(*interrupt), GFP_KERNEL);
	struct object *other;
	int error;

	if (!interrupt)
		return -ENOMEM;
	if (engine->suspended)
		return -EBUSY;
	list_for_each_entry(other, &engine->objects, link)
		if (other->type == &interrupt_type)
			return -EBUSY;
	interrupt->engine = engine;
	interrupt->event = eventfd_ctx_fdget(call->count);
	if (IS_ERR(interrupt->event))
		return PTR_ERR(interrupt->event);
	error = interrupt->irq = get_irq(engine->dev);
	if (error >= 0)
		error = request_irq(interrupt->irq, handle_interrupt, 0, DRIVER_NAME, interrupt);
	if (error) {
		put_irq(engine->dev);
		eventfd_ctx_put(interrupt->event);
		return error;
	}
	call->count = interrupt->irq;
	return engine_publish(engine, &no_free_ptr(interrupt)->object, &interrupt_type, call);
}

/* The engine has nothing to save: what matters is that its bus and its IOMMU go to sleep with it. */
static int do_nothing(struct device *dev)
{
	return 0;
}

static const struct dev_pm_ops power = { .runtime_suspend = do_nothing, .runtime_resume = do_nothing };

/* A PCI function stays in D0 while it is bound, for the sake of its VFs, unless a test suspends it. */
static int probe_pci(struct pci_dev *pdev, const struct pci_device_id *id)
{
	void __iomem *registers;
	int error = pcim_enable_device(pdev) ?: dma_set_mask_and_coherent(&pdev->dev, DMA_BIT_MASK(64));

	if (error)
		return error;
	registers = pcim_iomap(pdev, 0, ENGINE_REGISTERS_SIZE);
	if (!registers)
		return -ENOMEM;
	pci_set_master(pdev);
	error = engine_add(&pdev->dev, registers);
	if (!error)
		pm_runtime_allow(&pdev->dev);
	return error;
}

static void remove_pci(struct pci_dev *pdev)
{
	pci_disable_sriov(pdev);
	engine_remove(&pdev->dev);
	pm_runtime_forbid(&pdev->dev);
}

static const struct pci_device_id pci_ids[] = { { PCI_DEVICE(0x1234, 0xd3a0) }, { PCI_DEVICE(0x1234, 0xd3a1) }, {} };

static struct pci_driver pci_driver = {
	.name = DRIVER_NAME,
	.id_table = pci_ids,
	.probe = probe_pci,
	.remove = remove_pci,
	.sriov_configure = pci_sriov_configure_simple,
	.driver.pm = &power,
};

/* A platform device is awake only while it is open. Device links wake its IOMMU, and an M4U's arbiters, with it. */
static int probe_platform(struct platform_device *pdev)
{
	void __iomem *registers = devm_platform_ioremap_resource(pdev, 0);

	if (IS_ERR(registers))
		return PTR_ERR(registers);
	return devm_pm_runtime_enable(&pdev->dev) ?: engine_add(&pdev->dev, registers);
}

static void remove_platform(struct platform_device *pdev)
{
	engine_remove(&pdev->dev);
}

static const struct of_device_id platform_ids[] = { { .compatible = ENGINE_COMPATIBLE }, {} };

static struct platform_driver platform_driver = {
	.probe = probe_platform,
	.remove = remove_platform,
	.driver = { .name = DRIVER_NAME, .of_match_table = platform_ids, .pm = &power },
};

static int __init engine_init(void)
{
	int error = engine_omap_create_devices() ?: platform_driver_register(&platform_driver);

	if (!error) {
		error = pci_register_driver(&pci_driver);
		if (error)
			platform_driver_unregister(&platform_driver);
	}
	if (error)
		engine_omap_destroy_devices();
	return error;
}

static void __exit engine_exit(void)
{
	pci_unregister_driver(&pci_driver);
	platform_driver_unregister(&platform_driver);
	engine_omap_destroy_devices();
}

module_init(engine_init);
module_exit(engine_exit);
MODULE_DESCRIPTION("The DMA and IOMMU APIs for tests that drive iommulab's dma-engine");
MODULE_LICENSE("GPL");
