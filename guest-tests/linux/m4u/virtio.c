/*
 * @test M4U: virtio_blk moves checked data through mappings of many sizes, with no module of ours
 * @iommu m4u
 * @devices virtio-blk
 * @modules virtio_mmio virtio_blk
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <glob.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "lib/lab.h"

enum { PAGE = 4096, MIB = 1 << 20, HUGE_PAGE = 2 * MIB };

/* Physically contiguous if the kernel has huge pages, so that one mapping has many pages, or a large one. */
static uint8_t *huge_buffer(void)
{
	uint8_t *memory = mmap(NULL, 2 * HUGE_PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	check(memory != MAP_FAILED);
	memory += -(uintptr_t)memory % HUGE_PAGE;
	madvise(memory, HUGE_PAGE, MADV_HUGEPAGE);
	return memset(memory, 0, HUGE_PAGE);
}

static char *first_match(const char *pattern)
{
	glob_t found;

	return glob(pattern, 0, NULL, &found) ? NULL : found.gl_pathv[0];
}

static void move_data(const char *path)
{
	static const struct {
		size_t start, size;
	} spans[] = { { 0, PAGE }, { PAGE, 3 * PAGE }, { 512, 2 * PAGE }, { PAGE, 15 * PAGE }, { 0, 16 * PAGE },
		      { 16 * PAGE, 35 * PAGE }, { 0, MIB }, { PAGE, 2 * PAGE } };
	uint8_t *out = huge_buffer(), *in = huge_buffer();
	int disk = check_call(open(path, O_RDWR | O_DIRECT));

	for (unsigned i = 0; i < sizeof(spans) / sizeof(*spans); i++) {
		size_t start = spans[i].start, size = spans[i].size;

		printf("%#zx bytes at %#zx\n", size, start);
		fill_pattern(out + start, size, i);
		/* The next request takes the same addresses, and the flush of its map would hide a short one. */
		check_equal(pwrite(disk, out + start, size, i * MIB), size);
		lab("checkpoint");
		check_equal(pread(disk, in + start, size, i * MIB), size);
		lab("checkpoint");
		check(!memcmp(in + start, out + start, size));
	}
	close(disk);
}

int main(void)
{
	const char *id = find_device("virtio-blk"), *iommu = fact(id, "iommu"), *sysfs = fact(id, "sysfs");
	const char *larb = format("%s/power/control", fact(format("larb%s", fact(id, "larb")), "sysfs"));
	const char *clock = fact(iommu, "clock");
	uint64_t bypassed = counter(iommu, "bypassed"), faults = counter(iommu, "faults");
	char *block;

	if (!strcmp(fact(id, "appearsWith"), "none"))
		skip("%s has no appearsWith, so its driver binds before its port is on", id);

	/* Only the larb's resume turns the port on, and virtio-mmio has no runtime PM to cause one. */
	lab("defer", format("echo auto >%s", larb));
	write_file(larb, "on");
	lab("defer", format("lab close %s", fact(id, "appearsWith")));
	lab("open", fact(id, "appearsWith"));
	bind_driver(sysfs, "virtio-mmio");
	wait_until((block = first_match(format("%s/virtio*/block/*", sysfs))));
	char *path = format("/dev%s", strrchr(block, '/'));

	wait_until(exists(path));
	move_data(path);
	check_equal(counter(iommu, "bypassed"), bypassed);
	check_equal(counter(iommu, "faults"), faults);

	/* The ring is unmapped while the M4U sleeps, which must leave its registers alone. */
	write_file(larb, "auto");
	if (strcmp(clock, "none"))
		wait_until(!counter(clock, "isOpen"));
	unbind_driver(first_match(format("%s/virtio*", sysfs)));
	return 0;
}
