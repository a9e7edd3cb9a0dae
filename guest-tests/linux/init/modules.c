#define _GNU_SOURCE
#include "modules.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "link.h"

#define PAUSE_MS 50
#define MAX_LIST 8192

/* Sends a line of "MODULE SECTION ADDRESS" for each section of code. Returns whether sysfs lists them yet. */
static bool report_sections(const char *module)
{
	char path[128], report[4096];
	size_t length = 0;

	snprintf(path, sizeof(path), "/sys/module/%s/sections", module);
	DIR *sections = opendir(path);

	if (!sections)
		return false;
	for (struct dirent *entry; (entry = readdir(sections));) {
		char address[32] = "";

		if (!strstr(entry->d_name, ".text"))
			continue;
		int fd = openat(dirfd(sections), entry->d_name, O_RDONLY | O_CLOEXEC);

		if (read(fd, address, sizeof(address) - 1) > 0)
			length += sprintf(report + length, "%s %s %s", module, entry->d_name, address);
		close(fd);
		/* The next line may not fit. */
		if (length > sizeof(report) - 512) {
			link_call("modules", report, length);
			length = 0;
		}
	}
	closedir(sections);
	link_call("modules", report, length);
	return true;
}

static bool is_due(void)
{
	static long long last;
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC_COARSE, &time);
	long long now = time.tv_sec * 1000LL + time.tv_nsec / 1000000;

	if (now - last < PAUSE_MS)
		return false;
	last = now;
	return true;
}

void report_modules(bool now)
{
	/* A "<NAME STATE ADDRESS>" for each module that the host knows. One that is loading may still gain sections. */
	static char *reported;
	char *current = NULL, *line = NULL, name[64], state[16], address[32], key[128];
	size_t size, capacity;
	FILE *list = now || is_due() ? fopen("/proc/modules", "re") : NULL;

	if (!list)
		return;
	FILE *keys = open_memstream(&current, &size);

	while (keys && getline(&line, &capacity, list) > 0) {
		if (sscanf(line, "%63s %*s %*s %*s %15s %31s", name, state, address) != 3)
			continue;
		snprintf(key, sizeof(key), "<%s %s %s>", name, state, address);
		if ((reported && strstr(reported, key)) || report_sections(name))
			fputs(key, keys);
	}
	if (keys)
		fclose(keys);
	fclose(list);
	free(line);
	if (current && strcmp(current, reported ? reported : ""))
		link_call("module-list", current, size < MAX_LIST ? size : MAX_LIST);
	free(reported);
	reported = current;
}
