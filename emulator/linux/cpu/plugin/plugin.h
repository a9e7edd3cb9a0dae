// SPDX-License-Identifier: GPL-2.0
/* What the plugin's files share. docs/cpu.md describes the whole. */
#pragma once
#define _GNU_SOURCE
#include "qemu.h"
#include "shared.h"
#include <string.h>

#define ACQUIRE(variable) __atomic_load_n(&(variable), __ATOMIC_ACQUIRE)
#define PUBLISH(variable, value) __atomic_store_n(&(variable), value, __ATOMIC_RELEASE)
#define COUNT(array) (sizeof(array) / sizeof *(array))

enum { PAGE_SIZE = 4096, MAX_REGISTERS = 40, TRANSLATIONS = 2048, MAX_RAM_REGIONS = 4, NO_REGISTER = 31 };

static inline uint64_t bits(uint64_t value, int high, int low) { return value << (63 - high) >> (63 - high + low); }
static inline int64_t signed_bits(uint64_t value, int high, int low) {
  return (int64_t)(value << (63 - high)) >> (63 - high + low);
}
static inline uint32_t hash(uint64_t value) { return value * 0x9e3779b97f4a7c15 >> 32; }

/* What a callback knows of its instruction. It travels in place of the callback's pointer. */
typedef union {
  void *pointer;
  struct {
    uint64_t place : 20;
    /* For what gives no memory callback, the address is `base + (index << scale) + offset`. */
    uint64_t base : 5, index : 5, scale : 2;
    int64_t offset : 32;
  } operand;
  struct {
    uint64_t place : 20;
    /* An event's flags, and its unit as a power of 2. */
    uint64_t flags : 8, unit_shift : 3;
    /* A compare-and-swap, whose callback comes even if it fails. */
    uint64_t conditional : 1;
    uint64_t barrier : 3;
  };
} Site;

typedef enum {
  DOES_NOTHING,
  /* It may store, and not to the stack. */
  DOES_STORE,
  /* It stores elements one after the other, as memcpy and memset do. */
  DOES_STORE_STRING,
  DOES_FILL_STRING,
  DOES_ZERO_BLOCK,
  /* It reads the size of those blocks into the `base` register. */
  DOES_READ_BLOCK_SIZE,
  DOES_CLEAN,
  DOES_CLEAN_ALL,
  /* It invalidates the TLB for its operand's address, which is -1 if it may be any. */
  DOES_FORGET_TRANSLATIONS,
} Deed;

typedef struct {
  QemuInstruction *handle;
  uint64_t address;
  unsigned size;
  union {
    uint8_t bytes[16];
    uint32_t word;
  };
  /* What `decode` finds. */
  Deed deed;
  bool is_barrier;
  Site site;
} Instruction;

/* How to find the caller at one instruction. Distances are in bytes below the stack pointer of the call. */
typedef union {
  uint64_t raw;
  struct {
    uint64_t known : 1, follows_call : 1;
    /* The stack pointer has moved in a way that `depth` does not tell. */
    uint64_t lost : 1;
    uint64_t depth : 16;
    /* Where the return address and the caller's frame pointer are saved; 0 while they are in their registers. */
    uint64_t return_slot : 15, pointer_slot : 15;
    /* Where the frame pointer points; 0 if it is not set up. */
    uint64_t pointer : 15;
  };
} Frame;

/* Where an instruction leads. A target of 0 is one that is computed. */
typedef struct {
  enum { GOES_ON, CALLS, JUMPS, RETURNS } kind;
  bool conditional;
  uint64_t target;
} Flow;

typedef struct {
  uint64_t page, physical;
  /* Its lines, if it is RAM. */
  Line *lines;
  uint32_t generation;
  bool uncached;
} Translation;

typedef struct {
  unsigned index;
  Barriers *barriers;
  void *registers[MAX_REGISTERS];
  Array *register_bytes;
  /* Where the string that it is storing goes on, the line of that, and its place if that has been unwound. */
  uint64_t string_next;
  Line *string_line;
  uint32_t string_place;
  /* Where its run of zeroed blocks or of cleans goes on. */
  struct {
    void *site;
    uint64_t next;
    uint32_t place;
    Translation translation;
  } run;
  /* The block that it is in, if that had not run before. */
  uint8_t *first_run;
  Translation translations[TRANSLATIONS];
} Cpu;

typedef struct {
  const char *name;
  /* By the numbers that instructions give them, and then those that `walk` reads. */
  const char *registers[MAX_REGISTERS];
  unsigned stack_pointer, frame_pointer, link_register;
  unsigned word_size, instruction_alignment;
  /* Code below this address is not the kernel's, and has no place. */
  uint64_t kernel_start;
  Frame entry_frame;
  /* Whether a store within a line is atomic even if it is misaligned. */
  bool atomic_if_misaligned;
  /* Decodes a block. Returns whether `follow` understands it. */
  bool (*decode)(Instruction *instructions, size_t count);
  /* Applies an instruction to its frame. */
  Flow (*follow)(const Instruction *instruction, Frame *frame);
  /* Walks the CPU's own page tables, for `physical` and `uncached`. */
  bool (*walk)(Cpu *cpu, uint64_t address, Translation *result);
  /* For DOES_FILL_STRING: where, how many elements and with what. */
  bool (*filling)(Cpu *cpu, uint64_t *address, uint64_t *count, uint64_t *value);
} Architecture;

extern const Architecture amd64, arm64, armhf;

typedef struct {
  uint64_t base, size;
} Range;

/* main.c: what the options give. */
extern const Architecture *architecture;
extern Shared *shared;
extern Cpu cpus[MAX_CPUS];
extern uint8_t *ram;
extern Range ram_regions[MAX_RAM_REGIONS], register_window;
extern int bell;
extern bool covering, skipping_boot_code;
void *allocate(size_t size);

/* The offset of a physical address in RAM's file, or -1. */
static inline int64_t ram_offset(uint64_t physical) {
  for (uint64_t i = 0, offset = 0; i < MAX_RAM_REGIONS; offset += ram_regions[i++].size) {
    if (physical - ram_regions[i].base < ram_regions[i].size) return offset + physical - ram_regions[i].base;
  }
  return -1;
}

static inline Line *line_at(uint64_t physical) {
  int64_t offset = ram_offset(physical);
  return offset < 0 ? NULL : &shared->lines[offset / LINE_SIZE];
}

/* instrument.c */
void instrument(QemuBlock *block, void *unused);

/* events.c. A store lies within one line, and `bytes` is NULL if RAM has them already. */
void record_store(Cpu *cpu, Event event, const uint8_t *bytes, Line *line);
void record_clean(Cpu *cpu, uint32_t place, uint64_t physical);
void record_clean_of_all(Cpu *cpu, uint32_t place);
void record_register_write(Cpu *cpu, Event event);
void wait_while_stopped(void);

/* guest-memory.c */
extern uint32_t translation_generation;
void find_registers(unsigned index, void *unused);
uint64_t read_register(Cpu *cpu, unsigned number);
bool read_physical(uint64_t physical, unsigned size, uint64_t *value);
const Translation *learn_translation(Cpu *cpu, uint64_t address, uint64_t physical);
const Translation *translate(Cpu *cpu, uint64_t address);
bool walk_long_descriptors(uint64_t table, unsigned address_bits, unsigned page_bits, uint64_t attributes,
                           uint64_t address, Translation *result);

/* The kernel's own addresses keep their translation until it invalidates one of them. */
static inline const Translation *kept_translation(Cpu *cpu, uint64_t address) {
  const Translation *kept = &cpu->translations[address / PAGE_SIZE % TRANSLATIONS];
  bool holds = kept->page == address / PAGE_SIZE && kept->generation == translation_generation;
  return holds && address >= architecture->kernel_start ? kept : NULL;
}

/* The translation of an address whose physical address is known. */
static inline const Translation *translation_of(Cpu *cpu, uint64_t address, uint64_t physical) {
  const Translation *kept = &cpu->translations[address / PAGE_SIZE % TRANSLATIONS];
  bool holds = kept->page == address / PAGE_SIZE && kept->physical == (physical & -(uint64_t)PAGE_SIZE) &&
               kept->generation == translation_generation;
  return holds ? kept : learn_translation(cpu, address, physical);
}

/* places.c */
void prepare_places(void);
uint32_t place_of(uint64_t address, uint32_t caller);

/* frames.c */
void prepare_frames(void);
void learn_frames(const Instruction *instructions, size_t count);
/* The place of an instruction that the CPU is at, with its callers. */
uint32_t unwind(Cpu *cpu, uint32_t place);
void grow_frame(Frame *frame, int64_t bytes);
void save_return_address(Frame *frame, int64_t offset);
void save_frame_pointer(Frame *frame, int64_t offset);
void set_frame_pointer(Frame *frame, int64_t offset);
void restore_stack_pointer(Frame *frame, int64_t offset);

/* coverage.c */
void prepare_coverage(uint64_t plugin);
void cover(QemuBlock *block, uint64_t start, uint64_t end);
