/* SPDX-License-Identifier: GPL-2.0 OR Apache-2.0 */
/*
 * The interface of /dev/dma-engine-DEVICE, which one process at a time may open. pread() and pwrite() of whole words
 * reach the device's registers. Every ioctl takes a struct engine_call, and reads and sets the fields that its comment
 * names. What an ioctl makes is an object with a handle, which lasts until ENGINE_RELEASE or until the file is closed.
 */
#ifndef IOMMULAB_ENGINE_INTERFACE_H
#define IOMMULAB_ENGINE_INTERFACE_H

#include <linux/ioctl.h>
#include <linux/types.h>

struct engine_call {
	__u32 handle;
	__u32 flags;
	__u32 pasid;
	__u32 count;
	__u64 iova;
	__u64 physical;
	__u64 size;
	__u64 pointer;
};

/* A part of a buffer for ENGINE_DMA_MAP, which writes the list of DMA addresses over `address` and `size`. */
struct engine_segment {
	__u32 buffer;
	__u32 size;
	__u64 address;
};

#define ENGINE_MAX_SEGMENTS 1024

/* Flags: what the device may do. */
#define ENGINE_READ 1
#define ENGINE_WRITE 2
/* ENGINE_DMA_MAP uses dma_map_sg(), not dma_map_page(). */
#define ENGINE_SCATTER 4

/* In place of a domain's handle: the domain that the device is attached to now. */
#define ENGINE_CURRENT_DOMAIN 0

/* What the fault handler of a domain does, after it has noted the fault. */
enum engine_fault_action {
	/* Nothing, so the IOMMU's driver reports it. */
	ENGINE_FAULT_PASS,
	/* Aborts the channels whose access is held. */
	ENGINE_FAULT_ABORT,
	/* Maps one page there. It runs in an interrupt, so the page's table must exist already. */
	ENGINE_FAULT_MAP,
};

#define ENGINE_IOCTL(number) _IOWR(0xd3, number, struct engine_call)

/* handle. Fails with EBUSY while another object or an mmap() uses it. */
#define ENGINE_RELEASE ENGINE_IOCTL(0)

/*
 * size -> handle, physical, pointer: the kernel's own address. These are zeroed pages, contiguous and naturally aligned.
 * mmap() them at handle * page size.
 */
#define ENGINE_BUFFER ENGINE_IOCTL(1)
/* size -> handle, iova: the same from dma_alloc_coherent(). */
#define ENGINE_COHERENT ENGINE_IOCTL(2)
/* pointer and count of segments with offsets in `address`, flags -> handle, count: a streaming mapping. */
#define ENGINE_DMA_MAP ENGINE_IOCTL(3)

/* -> handle: a paging domain. */
#define ENGINE_DOMAIN ENGINE_IOCTL(4)
/* handle -> size: the bitmap of page sizes; iova, physical: the first and last address; flags: IOMMU_DOMAIN_*. */
#define ENGINE_DOMAIN_INFO ENGINE_IOCTL(5)
/* handle, pasid (0 for requests without one) -> handle: the attachment. It takes the device's whole group. */
#define ENGINE_ATTACH ENGINE_IOCTL(6)
/* handle, iova, physical, size, flags. */
#define ENGINE_MAP ENGINE_IOCTL(7)
/* handle, iova, size -> size: how much was unmapped. */
#define ENGINE_UNMAP ENGINE_IOCTL(8)
/* handle, iova -> physical, or 0. */
#define ENGINE_IOVA_TO_PHYS ENGINE_IOCTL(9)
/* handle of a domain of our own, flags: an engine_fault_action, physical: the page for ENGINE_FAULT_MAP. */
#define ENGINE_ON_FAULT ENGINE_IOCTL(10)
/* handle -> count of faults that its handler has seen, iova and flags of the last. */
#define ENGINE_FAULTS ENGINE_IOCTL(11)

/* -> handle: turns on PRI or stalls for page faults, on kernels that leave this to the device's driver. */
#define ENGINE_PAGE_FAULTS ENGINE_IOCTL(12)
/* -> handle, pasid: shares the caller's address space with the device. */
#define ENGINE_BIND ENGINE_IOCTL(13)

/* count: an eventfd -> handle, count: Linux's number for the interrupt of channel 0, which signals that eventfd. */
#define ENGINE_INTERRUPT ENGINE_IOCTL(14)

/* Runtime power management. While suspended the device has no registers, and no attachment can come or go. */
#define ENGINE_SUSPEND ENGINE_IOCTL(15)
#define ENGINE_RESUME ENGINE_IOCTL(16)

/*
 * size, flags, physical: of the first byte, for its offset in a page -> handle, iova: a range from dma_iova_try_alloc().
 * Fails with EOPNOTSUPP if the kernel lacks that call, and with ENOSPC if the call declines. Its release unlinks the rest.
 */
#define ENGINE_IOVA_ALLOC ENGINE_IOCTL(17)
/* handle, iova, physical: within a buffer, size. The device may use it after ENGINE_IOVA_SYNC. */
#define ENGINE_IOVA_LINK ENGINE_IOCTL(18)
/* handle, iova, size. */
#define ENGINE_IOVA_SYNC ENGINE_IOCTL(19)
/* handle, iova, size: of whole links with no gap between them. */
#define ENGINE_IOVA_UNLINK ENGINE_IOCTL(20)

#endif
