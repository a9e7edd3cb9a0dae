// SPDX-License-Identifier: GPL-2.0
/* The device file: registers, handles and power. */
#include <linux/dma-mapping.h>
#include <linux/fs.h>
#include <linux/io.h>
#include <linux/module.h>
#include <linux/pci.h>
#include <linux/pm_runtime.h>
#include <linux/uaccess.h>
#include <linux/wait.h>

#include "driver.h"

static DECLARE_WAIT_QUEUE_HEAD(closed);

static struct engine *engine_of(struct file *file)
{
	return container_of(file->private_data, struct engine, misc);
}

int engine_publish(struct engine *engine, struct object *object, const struct object_type *type,
		   struct engine_call *call)
{
	int error = xa_alloc(&engine->handles, &object->handle, object, xa_limit_16b, GFP_KERNEL);

	if (error) {
		type->release(engine, object);
		kfree(object);
		return error;
	}
	object->type = type;
	list_add(&object->link, &engine->objects);
	call->handle = object->handle;
	return 0;
}

void *engine_find(struct engine *engine, u32 handle, const struct object_type *type)
{
	struct object *object = xa_load(&engine->handles, handle);

	return object && object->type == type ? object : NULL;
}

static void destroy(struct engine *engine, struct object *object)
{
	xa_erase(&engine->handles, object->handle);
	list_del(&object->link);
	object->type->release(engine, object);
	kfree(object);
}

static int release_handle(struct engine *engine, struct engine_call *call)
{
	struct object *object = xa_load(&engine->handles, call->handle);

	if (!object)
		return -ENOENT;
	if (atomic_read(&object->users) || (engine->suspended && object->type->needs_power))
		return -EBUSY;
	destroy(engine, object);
	return 0;
}

static int suspend(struct engine *engine, struct engine_call *call)
{
	if (engine->suspended)
		return -EALREADY;
	engine->suspended = true;
	engine_omap_set_active(engine->dev, false);
	return min(pm_runtime_put_sync_suspend(engine->dev), 0);
}

static int resume(struct engine *engine, struct engine_call *call)
{
	int error;

	if (!engine->suspended)
		return -EALREADY;
	engine->suspended = false;
	error = pm_runtime_get_sync(engine->dev);
	engine_omap_set_active(engine->dev, true);
	return min(error, 0);
}

#define OPERATION(command, function) [_IOC_NR(command)] = function

static engine_operation *const operations[] = {
	OPERATION(ENGINE_RELEASE, release_handle),
	OPERATION(ENGINE_BUFFER, engine_buffer),
	OPERATION(ENGINE_COHERENT, engine_coherent),
	OPERATION(ENGINE_DMA_MAP, engine_dma_map),
	OPERATION(ENGINE_DOMAIN, engine_domain),
	OPERATION(ENGINE_DOMAIN_INFO, engine_domain_info),
	OPERATION(ENGINE_ATTACH, engine_attach),
	OPERATION(ENGINE_MAP, engine_map),
	OPERATION(ENGINE_UNMAP, engine_unmap),
	OPERATION(ENGINE_IOVA_TO_PHYS, engine_iova_to_phys),
	OPERATION(ENGINE_ON_FAULT, engine_on_fault),
	OPERATION(ENGINE_FAULTS, engine_faults),
	OPERATION(ENGINE_PAGE_FAULTS, engine_page_faults),
	OPERATION(ENGINE_BIND, engine_bind),
	OPERATION(ENGINE_INTERRUPT, engine_interrupt),
	OPERATION(ENGINE_SUSPEND, suspend),
	OPERATION(ENGINE_RESUME, resume),
	OPERATION(ENGINE_IOVA_ALLOC, engine_iova_alloc),
	OPERATION(ENGINE_IOVA_LINK, engine_iova_link),
	OPERATION(ENGINE_IOVA_SYNC, engine_iova_sync),
	OPERATION(ENGINE_IOVA_UNLINK, engine_iova_unlink),
};

static long file_ioctl(struct file *file, unsigned int command, unsigned long argument)
{
	struct engine *engine = engine_of(file);
	unsigned int number = _IOC_NR(command);
	struct engine_call call;
	int error;

	if (number >= ARRAY_SIZE(operations) || command != ENGINE_IOCTL(number))
		return -ENOTTY;
	if (copy_from_user(&call, (void __user *)argument, sizeof(call)))
		return -EFAULT;
	scoped_guard(mutex, &engine->lock)
		error = operations[number](engine, &call);
	if (error)
		return error;
	return copy_to_user((void __user *)argument, &call, sizeof(call)) ? -EFAULT : 0;
}

static ssize_t access_registers(struct file *file, u32 __user *words, size_t size, loff_t offset, bool write)
{
	struct engine *engine = engine_of(file);
	u32 word;

	if ((offset | size) % sizeof(word) || offset > ENGINE_REGISTERS_SIZE || size > ENGINE_REGISTERS_SIZE - offset)
		return -EINVAL;
	guard(mutex)(&engine->lock);
	if (engine->suspended)
		return -EBUSY;
	for (size_t done = 0; done < size; done += sizeof(word), words++) {
		void __iomem *address = engine->registers + offset + done;

		if (write ? get_user(word, words) : put_user(readl(address), words))
			return -EFAULT;
		if (write)
			writel(word, address);
	}
	return size;
}

static ssize_t file_read(struct file *file, char __user *data, size_t size, loff_t *offset)
{
	return access_registers(file, (u32 __user *)data, size, *offset, false);
}

static ssize_t file_write(struct file *file, const char __user *data, size_t size, loff_t *offset)
{
	return access_registers(file, (u32 __user *)data, size, *offset, true);
}

/* It runs under the mmap lock, which an ioctl may take by faulting while it holds ours. */
static int file_mmap(struct file *file, struct vm_area_struct *vma)
{
	struct engine *engine = engine_of(file);
	int error;

	if (!mutex_trylock(&engine->lock))
		return -EAGAIN;
	error = engine_mmap(engine, vma);
	mutex_unlock(&engine->lock);
	return error;
}

static int file_open(struct inode *inode, struct file *file)
{
	struct engine *engine = engine_of(file);

	/* Whoever has this file can have the device write to any physical address. */
	if (!capable(CAP_SYS_RAWIO))
		return -EPERM;
	guard(mutex)(&engine->lock);
	if (engine->open)
		return -EBUSY;
	if (!dev_is_pci(engine->dev)) {
		int error = pm_runtime_resume_and_get(engine->dev);

		if (error)
			return error;
	}
	writel(ENGINE_CONTROL_RESET, engine->registers + ENGINE_CONTROL);
	engine->open = true;
	return 0;
}

static int file_release(struct inode *inode, struct file *file)
{
	struct engine *engine = engine_of(file);
	struct object *object, *next;

	guard(mutex)(&engine->lock);
	resume(engine, NULL);
	/* The read flushes the write: the device must have stopped before its memory goes. */
	writel(ENGINE_CONTROL_RESET, engine->registers + ENGINE_CONTROL);
	readl(engine->registers + ENGINE_ID);
	list_for_each_entry_safe(object, next, &engine->objects, link)
		destroy(engine, object);
	if (!dev_is_pci(engine->dev))
		pm_runtime_put_sync(engine->dev);
	WRITE_ONCE(engine->open, false);
	wake_up_all(&closed);
	return 0;
}

static const struct file_operations file_operations = {
	.owner = THIS_MODULE,
	.open = file_open,
	.release = file_release,
	.read = file_read,
	.write = file_write,
	.mmap = file_mmap,
	.unlocked_ioctl = file_ioctl,
	.compat_ioctl = compat_ptr_ioctl,
};

int engine_add(struct device *dev, void __iomem *registers)
{
	struct engine *engine = devm_kzalloc(dev, sizeof(*engine), GFP_KERNEL);
	const char *name = devm_kasprintf(dev, GFP_KERNEL, "dma-engine-%s", dev_name(dev));

	if (!engine || !name)
		return -ENOMEM;
	/* The default of 64 KiB would keep pages of that size from being merged. */
	dma_set_max_seg_size(dev, UINT_MAX);
	engine->dev = dev;
	engine->registers = registers;
	engine->misc.minor = MISC_DYNAMIC_MINOR;
	engine->misc.name = name;
	engine->misc.fops = &file_operations;
	engine->misc.parent = dev;
	mutex_init(&engine->lock);
	xa_init_flags(&engine->handles, XA_FLAGS_ALLOC1);
	INIT_LIST_HEAD(&engine->objects);
	dev_set_drvdata(dev, engine);
	return misc_register(&engine->misc);
}

/* Like VFIO, it waits until the file has been closed. */
void engine_remove(struct device *dev)
{
	struct engine *engine = dev_get_drvdata(dev);

	misc_deregister(&engine->misc);
	wait_event(closed, !READ_ONCE(engine->open));
	guard(mutex)(&engine->lock);
	xa_destroy(&engine->handles);
}
