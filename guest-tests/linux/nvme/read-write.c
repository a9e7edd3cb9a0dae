/*
 * @test [pf] nvme: 16 MiB written through the IOMMU read back the same
 * @test [vfs] nvme: virtual functions made through sriov_numvfs each keep their own 16 MiB
 * @devices nvme
 * @modules nvme
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <glob.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "lib/lab.h"

#define SIZE (16 << 20)
#define VFS 2

/* Requests of one page, of two, and with lists of PRPs or SGL descriptors. Together they make 1 MiB. */
static const size_t REQUEST_KIB[] = { 4, 8, 20, 96, 384, 512 };

static uint64_t *buffer;

static int try_open_disk(const char *sysfs)
{
	glob_t found;

	if (glob(format("%s/nvme/nvme*/nvme*n*", sysfs), 0, NULL, &found))
		return -1;
	return open(format("/dev%s", strrchr(found.gl_pathv[0], '/')), O_RDWR | O_DIRECT);
}

static int open_disk(const char *sysfs)
{
	int disk;

	wait_until((disk = try_open_disk(sysfs)) >= 0);
	return disk;
}

static uint64_t checksum(void)
{
	uint64_t sum = 0;

	for (size_t i = 0; i < SIZE / sizeof(*buffer); i++)
		sum = (sum ^ buffer[i]) * 0x100000001b3 + (sum >> 32);
	return sum;
}

/* Reads start elsewhere in the list than writes, so that the same mistake in both would not cancel out. */
static void transfer(int disk, bool write)
{
	for (size_t done = 0, step = write ? 0 : 3; done < SIZE; step++) {
		size_t length = REQUEST_KIB[step % (sizeof(REQUEST_KIB) / sizeof(*REQUEST_KIB))] << 10;
		char *data = (char *)buffer + done;

		check_equal(check_call(write ? pwrite(disk, data, length, done) : pread(disk, data, length, done)), length);
		done += length;
	}
}

static uint64_t write_all(int disk, uint64_t seed)
{
	for (size_t i = 0; i < SIZE / sizeof(*buffer); i++)
		buffer[i] = (seed << 32 | i) * 0x9e3779b97f4a7c15;
	transfer(disk, true);
	check_call(fsync(disk));
	return checksum();
}

static uint64_t read_all(int disk)
{
	memset(buffer, 0, SIZE);
	transfer(disk, false);
	return checksum();
}

static int enable_vfs(const char *pf, int *disks)
{
	char *total = format("%s/sriov_totalvfs", pf), *number = format("%s/sriov_numvfs", pf);

	if (!exists(total) || atoi(read_file(total)) < VFS)
		skip("the kernel or the device has no SR-IOV");
	lab("defer", format("echo 0 >%s", number));
	write_file(number, format("%d", VFS));
	for (int vf = 0; vf < VFS; vf++) {
		disks[vf] = open_disk(format("%s/virtfn%d", pf, vf));
		check(exists(format("%s/virtfn%d/iommu_group", pf, vf)));
	}
	return VFS;
}

int main(int argc, char **argv)
{
	char *id = find_device("nvme"), *pf = fact(id, "sysfs");
	uint64_t sums[VFS], stored = has_counters(id) ? counter(id, "bytesWritten") : 0;
	int disks[VFS], count = 1;

	buffer = allocate_pages(SIZE, 0);
	bind_driver(pf, "nvme");
	disks[0] = open_disk(pf);
	if (argc > 1 && !strcmp(argv[1], "vfs"))
		count = enable_vfs(pf, disks);

	for (int i = 0; i < count; i++)
		sums[i] = write_all(disks[i], i + 1);
	for (int i = 0; i < count; i++)
		check_equal(read_all(disks[i]), sums[i]);
	if (has_counters(id))
		check_equal(counter(id, "bytesWritten") - stored, (uint64_t)count * SIZE);
	return 0;
}
