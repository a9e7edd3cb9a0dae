// SPDX-License-Identifier: GPL-2.0
/*
 * Which of the kernel's code has run. Each block gets a number when it is translated, and marks it whenever it starts.
 * If an exception cuts a block short before it has ever been marked, the mark moves to a block that ends there.
 */
#include "plugin.h"
#include <pthread.h>

enum { SLOTS = 2 * MAX_BLOCKS };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
/* One more than a block's number. */
static uint32_t *slots;

/* NULL if there are too many, which `block_count` then tells by exceeding the limit. */
static uint8_t *mark_of(uint64_t start, uint32_t size) {
  pthread_mutex_lock(&lock);
  uint32_t at = hash(start), *slot;
  while (*(slot = &slots[at++ % SLOTS])) {
    const Block *block = &shared->blocks[*slot - 1];
    if (block->start == start && block->size == size) break;
  }
  uint32_t count = shared->block_count;
  if (!*slot && count < MAX_BLOCKS) shared->blocks[count] = (Block){.start = start, .size = size};
  if (!*slot && count <= MAX_BLOCKS) PUBLISH(shared->block_count, count + 1);
  if (!*slot && count < MAX_BLOCKS) *slot = count + 1;
  uint8_t *mark = *slot ? &shared->ran[*slot - 1] : NULL;
  pthread_mutex_unlock(&lock);
  return mark;
}

static void on_block(unsigned index, void *data) {
  uint8_t *mark = data;
  cpus[index].first_run = *mark ? NULL : mark;
  if (!*mark) *mark = 1;
}

static void on_exception(unsigned index, int kind __attribute__((unused)), uint64_t from,
                         uint64_t to __attribute__((unused)), void *data __attribute__((unused))) {
  uint8_t *mark = cpus[index].first_run;
  cpus[index].first_run = NULL;
  if (!mark) return;
  const Block *block = &shared->blocks[mark - shared->ran];
  if (from - block->start >= block->size) return;
  /* The instruction that faulted counts as reached. */
  uint8_t *shorter = mark_of(block->start, from - block->start + architecture->instruction_alignment);
  if (!shorter) return;
  *mark = 0;
  *shorter = 1;
}

void prepare_coverage(uint64_t plugin) {
  slots = allocate(SLOTS * sizeof *slots);
  qemu_plugin_register_vcpu_discon_cb(plugin, ON_EXCEPTION, on_exception, NULL);
}

void cover(QemuBlock *block, uint64_t start, uint64_t end) {
  uint8_t *mark = mark_of(start, end - start);
  if (mark) qemu_plugin_register_vcpu_tb_exec_cb(block, on_block, NO_REGISTERS, mark);
}
