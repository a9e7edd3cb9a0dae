// SPDX-License-Identifier: GPL-2.0
/* The memory that the plugin shares with the models. ../shared-state.ts declares the same layout. */
#pragma once
#include <stdint.h>

enum {
  MAX_CPUS = 8,
  LINE_SIZE = 64,
  RING_EVENTS = 1 << 16,
  MAX_PLACES = 1 << 20,
  MAX_BLOCKS = 1 << 20,
  /* DMB and then DSB, each for four domains from the narrowest. */
  BARRIER_CLASSES = 8,
};

enum { EVENT_STORE, EVENT_CLEAN, EVENT_CLEAN_ALL, EVENT_BARRIER, EVENT_REGISTER_WRITE };
/* An event's flags. With AWAITED, a CPU sleeps until the models have taken the event. */
enum { RELEASE = 1, UNCACHED = 2, ATOMIC = 4, CONTINUES = 8, AWAITED = 16 };

/* A barrier has its class in `size`, and the epoch that it begins in `address`. */
typedef struct {
  uint8_t kind : 4, cpu : 4;
  uint8_t flags, size;
  /* The most bytes that are stored in one piece. */
  uint8_t unit;
  uint32_t place;
  uint64_t address;
  uint8_t bytes[16];
} Event;

/* A CPU's epoch is its count of barriers. For each class: the epoch that its last barrier began, and its place. */
typedef struct {
  _Alignas(128) uint32_t epoch;
  uint32_t began[BARRIER_CLASSES], places[BARRIER_CLASSES];
} Barriers;

/* One frame of a call stack. A place is the index of the innermost one, and 0 is none. */
typedef struct {
  uint64_t address;
  uint32_t caller, unused;
} Place;

typedef struct {
  uint64_t start;
  uint32_t size, unused;
} Block;

/* The low three bits of a line's state are the CPU of its last store. */
enum { LINE_CPU = 7, LINE_STORED = 8, LINE_DIRTY = 16, LINE_CLEANED = 32 };
enum { WATCH_NONE, WATCH_STORES, WATCH_LINKS };

typedef struct {
  /* Of the last store: its place, the number of the next event, and its CPU's epoch. */
  uint32_t place, next_event, epoch;
  /* With LINE_CLEANED: the same CPU cleaned the line, this many epochs later. */
  uint16_t cleaned_after;
  uint8_t state;
  /* Only the models write this. */
  uint8_t watch;
} Line;

typedef struct {
  /* How many events the CPUs have given, and how many the models have taken. Both wrap. */
  _Alignas(128) uint32_t head;
  _Alignas(128) uint32_t tail;
  /* While this is not 0, no CPU gets past a store or a clean. Whoever wants that adds 1. */
  _Alignas(128) uint32_t stop;
  /* A futex. Whoever moves `tail` or lowers `stop` changes it, and wakes it if there are sleepers. */
  _Alignas(128) uint32_t news;
  uint32_t sleepers;
  _Alignas(128) uint32_t place_count;
  uint32_t block_count;
  Barriers barriers[MAX_CPUS];

  _Alignas(1 << 16) Event ring[RING_EVENTS];
  Place places[MAX_PLACES];
  Block blocks[MAX_BLOCKS];
  /* For each block: whether it has run since the models last cleared this. */
  uint8_t ran[MAX_BLOCKS];
  /* One for each line of RAM, in the order of RAM's file. */
  Line lines[];
} Shared;

_Static_assert(sizeof(Event) == 32 && sizeof(Line) == 16 && sizeof(Place) == 16 && sizeof(Block) == 16, "layout");
