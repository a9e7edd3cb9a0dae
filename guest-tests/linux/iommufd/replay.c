/*
 * @test iommufd answers a table of calls
 * @when named
 * @devices edu
 * @modules iommufd vfio-pci
 *
 * Makes the calls in calls.txt (given with --add), and prints one line for each, so that another iommufd can be
 * compared with this one. Numbers are decimal, and bytes are hex.
 *
 *   arena ADDRESS SIZE    new zeroed memory, for pointers to lead to
 *   open                  closes the device and the context, and opens a new context
 *   ioctl COMMAND BYTES   prints the result and the structure
 *   poke ADDRESS BYTES, peek ADDRESS SIZE
 *   bind, attach ID, detach
 */
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "lib/iommufd.h"

#define MAX_BYTES 512

static size_t parse_bytes(const char *text, uint8_t *bytes)
{
	size_t count = strlen(text) / 2;

	for (size_t i = 0; i < count; i++)
		sscanf(text + 2 * i, "%2hhx", &bytes[i]);
	return count;
}

static void print_result(int result, const uint8_t *bytes, size_t count)
{
	printf("%d:", result < 0 ? -errno : result);
	for (size_t i = 0; i < count; i++)
		printf("%02x", bytes[i]);
	putchar('\n');
}

int main(void)
{
	char *sysfs = fact(find_device("edu"), "sysfs");
	FILE *calls = fopen("calls.txt", "r");
	struct iommufd_device device = { .fd = -1 };
	char line[2 * MAX_BYTES + 64], word[16], text[sizeof(line)];
	int iommufd = -1;

	if (!calls)
		skip("there is no calls.txt");
	while (fgets(line, sizeof(line), calls)) {
		unsigned long number = 0;
		uint8_t bytes[MAX_BYTES];
		size_t count = 0;
		int result = 0;

		sscanf(line, "%15s %lu %s", word, &number, text);
		if (!strcmp(word, "arena")) {
			int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;

			check(mmap((void *)number, atol(text), PROT_READ | PROT_WRITE, flags, -1, 0) != MAP_FAILED);
		} else if (!strcmp(word, "open")) {
			close(device.fd);
			close(iommufd);
			device.fd = -1;
			iommufd = iommufd_open();
		} else if (!strcmp(word, "ioctl")) {
			count = parse_bytes(text, bytes);
			result = ioctl(iommufd, number, bytes);
		} else if (!strcmp(word, "poke")) {
			parse_bytes(text, (uint8_t *)number);
		} else if (!strcmp(word, "peek")) {
			count = atol(text);
			check(count <= MAX_BYTES);
			memcpy(bytes, (void *)number, count);
		} else if (!strcmp(word, "bind")) {
			device = iommufd_bind(iommufd, sysfs);
			result = device.id;
		} else if (!strcmp(word, "attach")) {
			struct vfio_device_attach_iommufd_pt attach = { .argsz = sizeof(attach), .pt_id = number };

			result = ioctl(device.fd, VFIO_DEVICE_ATTACH_IOMMUFD_PT, &attach) ?: (int)attach.pt_id;
		} else if (!strcmp(word, "detach")) {
			iommufd_detach(device);
		} else {
			fail("unknown call %s", word);
		}
		print_result(result, bytes, count);
	}
	return 0;
}
