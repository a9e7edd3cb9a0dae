// SPDX-License-Identifier: GPL-2.0
/* Numbers call stacks. Each is an address and the number of the rest, so stacks share their outer frames. */
#include "plugin.h"
#include <pthread.h>

enum { SLOTS = 2 * MAX_PLACES };
/* Whole stacks leave this many numbers to single instructions. */
enum { RESERVED = MAX_PLACES / 4 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static uint32_t *slots;

void prepare_places(void) {
  slots = allocate(SLOTS * sizeof *slots);
  shared->place_count = 1;
}

/* The slot that holds this place, or else the empty one that is to. */
static uint32_t *slot_of(uint64_t address, uint32_t caller, uint32_t *place) {
  for (uint32_t at = hash(address ^ (uint64_t)caller << 40 ^ caller);; at++) {
    *place = ACQUIRE(slots[at % SLOTS]);
    const Place *found = &shared->places[*place];
    if (!*place || (found->address == address && found->caller == caller)) return &slots[at % SLOTS];
  }
}

/* It is 0 once the numbers have run out. */
uint32_t place_of(uint64_t address, uint32_t caller) {
  uint32_t place;
  slot_of(address, caller, &place);
  if (place) return place;
  pthread_mutex_lock(&lock);
  uint32_t *slot = slot_of(address, caller, &place);
  if (!place && shared->place_count < MAX_PLACES - (caller ? RESERVED : 0)) {
    place = shared->place_count;
    shared->places[place] = (Place){.address = address, .caller = caller};
    PUBLISH(shared->place_count, place + 1);
    PUBLISH(*slot, place);
  }
  pthread_mutex_unlock(&lock);
  return place;
}
