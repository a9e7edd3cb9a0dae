// SPDX-License-Identifier: GPL-2.0
/*
 * Call stacks, with or without frame pointers. QEMU translates a block just before it first runs, so we see the
 * kernel's code in the order of its control flow. We follow what each instruction does to the stack, and hand the
 * result on to the blocks that it leads to. Code that nothing has led to is the start of a function. That yields what a
 * compiler's unwind table would say, for all code that has run, and costs almost nothing while it runs. An unwind ends
 * at an address that does not follow a call, or where the stack was switched, as at the entry of an interrupt or a
 * system call.
 */
#include "plugin.h"
#include <pthread.h>

/* Frames are kept for chunks of code, of which these many hold 16 MiB. */
enum { CHUNK_SIZE = 64, MAX_CHUNKS = 1 << 18, SLOTS = 2 * MAX_CHUNKS };
enum { MAX_DEPTH = 32, MAX_FRAME_SIZE = 1 << 15, MAX_SWITCH_SIZE = 8192 };

typedef struct {
  uint64_t number;
  Frame *frames;
} Chunk;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static Chunk *slots;
static Frame *pool;
static size_t chunk_count, frames_per_chunk;
/* The last computed jump within a function on this thread, whose target may be about to be translated. */
static __thread uint64_t last_jump;

void prepare_frames(void) {
  frames_per_chunk = CHUNK_SIZE / architecture->instruction_alignment;
  slots = allocate(SLOTS * sizeof *slots);
  pool = allocate(MAX_CHUNKS * frames_per_chunk * sizeof *pool);
}

/* Only the holder of the lock may `add`. */
static Frame *find(uint64_t address, bool add) {
  uint64_t number = address / CHUNK_SIZE;
  for (uint32_t at = hash(number);; at++) {
    Chunk *chunk = &slots[at % SLOTS];
    if (!ACQUIRE(chunk->frames)) {
      if (!add || chunk_count == MAX_CHUNKS) return NULL;
      chunk->number = number;
      PUBLISH(chunk->frames, pool + frames_per_chunk * chunk_count++);
    }
    if (chunk->number == number) return chunk->frames + address % CHUNK_SIZE * frames_per_chunk / CHUNK_SIZE;
  }
}

static Frame frame_at(uint64_t address) {
  Frame *found = find(address, false);
  return (Frame){found ? ACQUIRE(found->raw) : 0};
}

static void lead_to(uint64_t address, Frame frame, bool follows_call) {
  Frame *found = find(address, true);
  if (!found) return;
  frame.follows_call = follows_call || found->follows_call;
  PUBLISH(found->raw, frame.raw);
}

static void on_computed_jump(unsigned cpu __attribute__((unused)), void *address) { last_jump = (uintptr_t)address; }

void learn_frames(const Instruction *instructions, size_t count) {
  uint64_t start = instructions[0].address;
  pthread_mutex_lock(&lock);
  Frame frame = frame_at(start);
  if (!frame.known && start - last_jump + MAX_SWITCH_SIZE < 2 * MAX_SWITCH_SIZE) frame = frame_at(last_jump);
  if (!frame.known) frame = architecture->entry_frame;
  lead_to(start, frame, false);

  for (const Instruction *each = instructions; each < instructions + count; each++) {
    Frame before = frame;
    Flow flow = architecture->follow(each, &frame);
    if (flow.target) lead_to(flow.target, flow.kind == CALLS ? architecture->entry_frame : frame, false);
    else if (flow.kind == CALLS || flow.kind == JUMPS) {
      bool stays = flow.kind == JUMPS && frame.depth != architecture->entry_frame.depth;
      void *address = stays ? (void *)(uintptr_t)each->address : NULL;
      qemu_plugin_register_vcpu_insn_exec_cb(each->handle, on_computed_jump, NO_REGISTERS, address);
    }
    if (flow.conditional) frame = before;
    if (flow.conditional || flow.kind == GOES_ON || flow.kind == CALLS) {
      lead_to(each->address + each->size, frame, flow.kind == CALLS);
    }
  }
  pthread_mutex_unlock(&lock);
}

/* The stack pointer goes down by so many bytes, or up. */
void grow_frame(Frame *frame, int64_t bytes) {
  int64_t depth = frame->depth + bytes;
  if (depth < 0 || depth >= MAX_FRAME_SIZE) frame->lost = true;
  if (frame->lost) return;
  frame->depth = depth;
  if (frame->return_slot > depth) frame->return_slot = 0;
  if (frame->pointer_slot > depth) frame->pointer_slot = frame->pointer = 0;
}

/* The distance of what lies at an offset from the stack pointer, or 0 if that is outside the frame. */
static unsigned distance_of(const Frame *frame, int64_t offset) {
  return !frame->lost && offset >= 0 && offset < frame->depth ? frame->depth - offset : 0;
}

/* Once saved, either register is free for other values, which may be saved too. */
void save_return_address(Frame *frame, int64_t offset) {
  if (!frame->return_slot) frame->return_slot = distance_of(frame, offset);
}

void save_frame_pointer(Frame *frame, int64_t offset) {
  if (!frame->pointer_slot) frame->pointer_slot = distance_of(frame, offset);
}

void set_frame_pointer(Frame *frame, int64_t offset) { frame->pointer = distance_of(frame, offset); }

/* The stack pointer becomes the frame pointer plus an offset. */
void restore_stack_pointer(Frame *frame, int64_t offset) {
  frame->lost = !frame->pointer;
  grow_frame(frame, (int64_t)frame->pointer - offset - (int64_t)frame->depth);
}

static bool read_stack(Cpu *cpu, const Translation **page, uint64_t address, uint64_t *value) {
  if (!*page || (*page)->page != address / PAGE_SIZE) *page = translate(cpu, address);
  return *page && read_physical((*page)->physical + address % PAGE_SIZE, architecture->word_size, value);
}

uint32_t unwind(Cpu *cpu, uint32_t place) {
  if (!place) return 0;
  uint64_t addresses[MAX_DEPTH] = {shared->places[place].address};
  uint64_t stack = read_register(cpu, architecture->stack_pointer);
  uint64_t pointer = read_register(cpu, architecture->frame_pointer);
  const Translation *page = NULL;
  unsigned count = 1;
  for (Frame frame = frame_at(addresses[0]); count < MAX_DEPTH && frame.known && (!frame.lost || frame.pointer);) {
    uint64_t caller;
    stack = frame.lost ? pointer + frame.pointer : stack + frame.depth;
    if (frame.return_slot) {
      if (!read_stack(cpu, &page, stack - frame.return_slot, &caller)) break;
    } else if (count == 1) caller = read_register(cpu, architecture->link_register);
    else break;
    /* A signed return address has its signature in the top bits. */
    if (caller >> 55 & 1) caller |= 0xffffull << 48;
    if (frame.pointer_slot && !read_stack(cpu, &page, stack - frame.pointer_slot, &pointer)) break;
    frame = frame_at(caller);
    if (!frame.follows_call) break;
    addresses[count++] = caller;
  }

  uint32_t whole = 0;
  while (count > 0 && (whole = place_of(addresses[--count], whole))) continue;
  return whole ? whole : place;
}
