/*
 * @test iommufd answers a table of calls
 * @when named
 * @devices edu
 * @modules iommufd vfio-pci
 *
 * Makes the calls in calls.txt (given with --add). The line after each has the answer of another iommufd, as
 * RESULT:BYTES, and the one after that a label. Numbers are decimal, and bytes are hex.
 *
 *   arena ADDRESS SIZE    new zeroed memory, for pointers to lead to
 *   open                  closes the device and the context, and opens a new context
 *   ioctl COMMAND BYTES   answers with the structure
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
#define MAX_LINE (2 * MAX_BYTES + 64)
#define MAX_DIFFERENCES 20

static size_t parse_bytes(const char *text, uint8_t *bytes)
{
	size_t count = strlen(text) / 2;

	for (size_t i = 0; i < count; i++)
		sscanf(text + 2 * i, "%2hhx", &bytes[i]);
	return count;
}

static bool answers_alike(FILE *calls, int result, const uint8_t *bytes, size_t count)
{
	char answer[MAX_LINE], expected[MAX_LINE], label[MAX_LINE];
	int length = sprintf(answer, "%d:", result < 0 ? -errno : result);

	for (size_t i = 0; i < count; i++)
		length += sprintf(answer + length, "%02x", bytes[i]);
	strcat(answer, "\n");
	check(fgets(expected, MAX_LINE, calls) && fgets(label, MAX_LINE, calls));
	if (!strcmp(answer, expected))
		return true;
	printf("%s  Linux: %s  other: %s", label, answer, expected);
	return false;
}

int main(void)
{
	char *sysfs = fact(find_device("edu"), "sysfs");
	FILE *calls = fopen("calls.txt", "r");
	struct iommufd_device device = { .fd = -1 };
	char line[MAX_LINE], word[16], text[MAX_LINE];
	int iommufd = -1, made = 0, differences = 0;

	if (!calls)
		skip("there is no calls.txt");
	for (; differences < MAX_DIFFERENCES && fgets(line, MAX_LINE, calls); made++) {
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
		differences += !answers_alike(calls, result, bytes, count);
	}
	check_equal(differences, 0);
	printf("%d calls\n", made);
	return 0;
}
