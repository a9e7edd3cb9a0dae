#define _GNU_SOURCE
#include "lab.h"

#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#include "request.h"

#define SKIPPED 77

/* A test that crashes must not lose what it has printed. */
__attribute__((constructor)) static void flush_each_line(void)
{
	setvbuf(stdout, NULL, _IOLBF, 0);
}

static _Noreturn void end_test(int status, const char *pattern, va_list arguments)
{
	vprintf(pattern, arguments);
	putchar('\n');
	exit(status);
}

void fail(const char *pattern, ...)
{
	static bool failing;
	va_list arguments;
	int error = errno;

	/* The end of the test would tear down the evidence. A deferred flush takes up to a second. */
	if (!failing) {
		failing = true;
		usleep(1200000);
		lab("checkpoint");
	}
	errno = error;
	va_start(arguments, pattern);
	end_test(1, pattern, arguments);
}

void skip(const char *pattern, ...)
{
	va_list arguments;

	va_start(arguments, pattern);
	end_test(SKIPPED, pattern, arguments);
}

double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

void pause_briefly(void)
{
	usleep(2000);
}

char *format(const char *pattern, ...)
{
	va_list arguments;
	char *text;

	va_start(arguments, pattern);
	check_call(vasprintf(&text, pattern, arguments));
	va_end(arguments);
	return text;
}

char *lab_words(const char *const *words)
{
	char *answer;

	if (!lab_request(words, &answer))
		fail("lab %s: %s", words[0], answer);
	return answer;
}

char *find_device(const char *type)
{
	char *id;

	if (!lab_request((const char *const[]){ "device", type, NULL }, &id))
		skip("%s", id);
	return id;
}

char *fact(const char *id, const char *key)
{
	return lab("get", id, key);
}

uint64_t counter(const char *id, const char *name)
{
	return strtoull(lab("counter", id, name), NULL, 10);
}

bool has_counters(const char *id)
{
	char *answer;

	return lab_request((const char *const[]){ "counters", id, NULL }, &answer);
}

void dmesg_allow(const char *pattern)
{
	lab("allow", pattern);
}

bool dmesg_has(const char *pattern)
{
	return *lab("logged", pattern);
}

bool dmesg_has_fault(uint64_t iova)
{
	return *lab("logged-fault", format("%#llx", (unsigned long long)iova));
}

bool exists(const char *path)
{
	return !access(path, F_OK);
}

char *read_file(const char *path)
{
	FILE *file = fopen(path, "re");
	char *text = NULL;
	size_t capacity = 0;
	ssize_t length = file ? getdelim(&text, &capacity, '\0', file) : -1;

	if (!file || ferror(file))
		fail("cannot read %s: %m", path);
	fclose(file);
	if (length <= 0)
		return strdup("");
	if (text[length - 1] == '\n')
		text[length - 1] = '\0';
	return text;
}

int try_write_file(const char *path, const char *text)
{
	int fd = open(path, O_WRONLY | O_CLOEXEC);

	if (fd < 0)
		return -1;
	ssize_t written = write(fd, text, strlen(text));
	int error = errno;

	close(fd);
	errno = error;
	return written < 0 ? -1 : 0;
}

void write_file(const char *path, const char *text)
{
	if (try_write_file(path, text))
		fail("cannot write \"%s\" to %s: %m", text, path);
}

char *link_name(const char *path)
{
	char target[512] = "";

	return readlink(path, target, sizeof(target) - 1) < 0 ? NULL : strdup(basename(target));
}

void unbind_driver(const char *sysfs)
{
	if (exists(format("%s/driver", sysfs)))
		write_file(format("%s/driver/unbind", sysfs), basename(sysfs));
}

void bind_driver(const char *sysfs, const char *driver)
{
	char *before = link_name(format("%s/driver", sysfs));

	if (before && !strcmp(before, driver))
		return;
	/* Not atexit: a VFIO device cannot be unbound while this process holds it. */
	lab("defer", format("restore_driver %s %s", sysfs, before ?: ""));
	unbind_driver(sysfs);
	write_file(format("%s/driver_override", sysfs), driver);
	write_file(format("%s/subsystem/drivers/%s/bind", sysfs, driver), basename(sysfs));
}

void *allocate_pages(size_t size, uint8_t fill)
{
	void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (memory == MAP_FAILED)
		fail("cannot allocate %zu bytes: %m", size);
	return memset(memory, fill, size);
}

bool is_filled(const void *memory, size_t size, uint8_t fill)
{
	const uint8_t *bytes = memory;

	return !size || (bytes[0] == fill && !memcmp(bytes, bytes + 1, size - 1));
}

void fill_pattern(void *memory, size_t size, uint32_t seed)
{
	for (size_t i = 0; i < size; i++) {
		seed = seed * 1664525 + 1013904223;
		((uint8_t *)memory)[i] = seed >> 24;
	}
}
