// SPDX-License-Identifier: GPL-2.0
/* The plugin's entry: it reads its options, maps the shared memory, and ends QEMU if the models' process goes. */
#include "plugin.h"
#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define EXPORT __attribute__((visibility("default")))

EXPORT int qemu_plugin_version = PLUGIN_API_VERSION;

const Architecture *architecture;
Shared *shared;
Cpu cpus[MAX_CPUS];
uint8_t *ram;
Range ram_regions[MAX_RAM_REGIONS], register_window;
int bell = -1;
bool covering, skipping_boot_code;
static int lifeline = -1;

static _Noreturn void fail(const char *problem, const char *detail) {
  fprintf(stderr, "iommulab's plugin: %s: %s\n", problem, detail);
  _exit(1);
}

static void *map(size_t size, int protection, int flags, int file) {
  void *memory = mmap(NULL, size, protection, flags | MAP_NORESERVE, file, 0);
  if (memory == MAP_FAILED) fail("cannot map memory", strerror(errno));
  return memory;
}

/* Zeroed memory that costs nothing until it is touched. */
void *allocate(size_t size) { return map(size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1); }

static void *map_file(int file, int protection) {
  struct stat status;
  if (fstat(file, &status) != 0) fail("cannot use a shared file", strerror(errno));
  return map(status.st_size, protection, MAP_SHARED, file);
}

static void *await_hangup(void *unused __attribute__((unused))) {
  struct pollfd request = {.fd = lifeline, .events = POLLRDHUP};
  while (poll(&request, 1, -1) != 1) continue;
  fail("QEMU ends", "the process with the models has gone");
}

/* Without this, a CPU that waits for the models would outlive them for ever. */
static void watch_lifeline(void) {
  sigset_t all, before;
  pthread_t thread;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  int error = pthread_create(&thread, NULL, await_hangup, NULL);
  pthread_sigmask(SIG_SETMASK, &before, NULL);
  if (error) fail("cannot start a thread", strerror(error));
}

static bool take_architecture(const char *option) {
  const Architecture *all[] = {&amd64, &arm64, &armhf};
  for (size_t i = 0; i < COUNT(all); i++) {
    if (strncmp(option, "cpu=", 4) == 0 && strcmp(option + 4, all[i]->name) == 0) return (architecture = all[i]);
  }
  return false;
}

static bool take_range(const char *option, const char *format, Range *range) {
  return sscanf(option, format, &range->base, &range->size) == 2;
}

EXPORT int qemu_plugin_install(uint64_t plugin, const void *info __attribute__((unused)), int count, char **options) {
  int file, regions = 0;
  for (int i = 0; i < count; i++) {
    const char *option = options[i];
    if (strcmp(option, "probe=on") == 0) _exit(0);
    if (strcmp(option, "coverage=on") == 0) covering = true;
    else if (strcmp(option, "boot-code=off") == 0) skipping_boot_code = true;
    else if (sscanf(option, "shared=%d", &file) == 1) shared = map_file(file, PROT_READ | PROT_WRITE);
    else if (sscanf(option, "ram=%d", &file) == 1) ram = map_file(file, PROT_READ);
    else if (regions < MAX_RAM_REGIONS && take_range(option, "region=%" SCNu64 "+%" SCNu64, &ram_regions[regions]))
      regions++;
    else if (sscanf(option, "bell=%d", &bell) != 1 && sscanf(option, "lifeline=%d", &lifeline) != 1 &&
             !take_range(option, "registers=%" SCNu64 "+%" SCNu64, &register_window) && !take_architecture(option))
      fail("wrong option", option);
  }
  if (!architecture || !shared || !ram || bell < 0 || lifeline < 0) fail("wrong options", "one is missing");

  watch_lifeline();
  prepare_places();
  prepare_frames();
  if (covering) prepare_coverage(plugin);
  qemu_plugin_register_vcpu_init_cb(plugin, find_registers, NULL);
  qemu_plugin_register_vcpu_tb_trans_cb(plugin, instrument, NULL);
  return 0;
}
