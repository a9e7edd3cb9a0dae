// SPDX-License-Identifier: GPL-2.0
/*
 * The ring of events. CPUs take turns at it under one lock, which gives the events one order. A store's bytes are read
 * from RAM under that lock, so the last event for an address has what RAM has, however two CPUs raced. Barriers are too
 * many to give each an event: a CPU only notes its last one of each class, and those that are new go into the ring
 * ahead of the next event of any CPU. The models never wait for a CPU, so a CPU may wait for them with the lock held.
 */
#include "plugin.h"
#include <limits.h>
#include <linux/futex.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>
#include <unistd.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
/* What the ring has been told of each CPU's barriers. */
static Barriers told[MAX_CPUS];

static bool is_running(uint32_t unused __attribute__((unused))) { return ACQUIRE(shared->stop) == 0; }

static bool has_taken(uint32_t count) { return (int32_t)(ACQUIRE(shared->tail) - count) >= 0; }

static void wait_until(bool (*condition)(uint32_t), uint32_t argument) {
  __atomic_add_fetch(&shared->sleepers, 1, __ATOMIC_SEQ_CST);
  for (;;) {
    uint32_t news = __atomic_load_n(&shared->news, __ATOMIC_SEQ_CST);
    if (condition(argument)) break;
    syscall(SYS_futex, &shared->news, FUTEX_WAIT, news, NULL, NULL, 0);
  }
  __atomic_sub_fetch(&shared->sleepers, 1, __ATOMIC_SEQ_CST);
}

void wait_while_stopped(void) { wait_until(is_running, 0); }

static void wait_for_models(uint32_t count) {
  if (has_taken(count)) return;
  eventfd_write(bell, 1);
  wait_until(has_taken, count);
}

static void let_others_run(void) {
  __atomic_sub_fetch(&shared->stop, 1, __ATOMIC_SEQ_CST);
  __atomic_add_fetch(&shared->news, 1, __ATOMIC_SEQ_CST);
  if (__atomic_load_n(&shared->sleepers, __ATOMIC_SEQ_CST)) {
    syscall(SYS_futex, &shared->news, FUTEX_WAKE, INT_MAX, NULL, NULL, 0);
  }
}

static void append(const Event *event) {
  uint32_t head = shared->head;
  wait_for_models(head + 1 - RING_EVENTS);
  shared->ring[head % RING_EVENTS] = *event;
  PUBLISH(shared->head, head + 1);
  if (head % (RING_EVENTS / 4) == 0) eventfd_write(bell, 1);
}

/* Appends those of a CPU's barriers that are new, oldest first. */
static void append_barriers(unsigned cpu) {
  Barriers *live = &shared->barriers[cpu], *known = &told[cpu];
  uint32_t epoch = ACQUIRE(live->epoch);
  if (epoch == known->epoch) return;
  Event events[BARRIER_CLASSES];
  unsigned count = 0;
  for (unsigned class = 0; class < BARRIER_CLASSES; class++) {
    uint32_t began = ACQUIRE(live->began[class]);
    if (began == known->began[class]) continue;
    known->began[class] = began;
    unsigned at = count++;
    for (; at > 0 && (int32_t)(events[at - 1].address - began) > 0; at--) events[at] = events[at - 1];
    events[at] = (Event){.kind = EVENT_BARRIER, .cpu = cpu, .size = class, .place = live->places[class]};
    events[at].address = began;
  }
  known->epoch = epoch;
  for (unsigned i = 0; i < count; i++) append(&events[i]);
}

/* With `source`, the event's bytes are read from there. Returns once an awaited event has been taken. */
static void record(Cpu *cpu, Event event, const uint8_t *source) {
  event.cpu = cpu->index;
  pthread_mutex_lock(&lock);
  for (unsigned each = 0; each < MAX_CPUS; each++) append_barriers(each);
  if (source) memcpy(event.bytes, source, event.size);
  append(&event);
  uint32_t count = shared->head;
  pthread_mutex_unlock(&lock);
  if (event.flags & AWAITED) wait_for_models(count);
}

static bool is_zero(const uint8_t *bytes, unsigned size) {
  while (size > 0 && bytes[size - 1] == 0) size--;
  return size == 0;
}

void record_store(Cpu *cpu, Event event, const uint8_t *bytes, Line *line) {
  const uint8_t *source = bytes ? bytes : ram + ram_offset(event.address);
  bool may_link = line->watch == WATCH_LINKS && !is_zero(source, event.size);
  if (may_link) {
    event.flags |= AWAITED;
    __atomic_add_fetch(&shared->stop, 1, __ATOMIC_SEQ_CST);
  }
  /* What is announced ahead of its instruction has its callers already, or is not worth them for each piece. */
  if (!bytes) line->place = event.place = unwind(cpu, event.place);
  record(cpu, event, source);
  if (may_link) let_others_run();
}

void record_clean(Cpu *cpu, uint32_t place, uint64_t physical) {
  record(cpu, (Event){.kind = EVENT_CLEAN, .place = place, .address = physical}, NULL);
}

void record_clean_of_all(Cpu *cpu, uint32_t place) {
  record(cpu, (Event){.kind = EVENT_CLEAN_ALL, .place = place}, NULL);
}

void record_register_write(Cpu *cpu, Event event) {
  event.kind = EVENT_REGISTER_WRITE;
  event.flags |= AWAITED;
  record(cpu, event, NULL);
}
