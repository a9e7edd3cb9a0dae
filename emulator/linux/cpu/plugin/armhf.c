// SPDX-License-Identifier: GPL-2.0
/*
 * A32 and T32: their instructions and page tables. QEMU does not say which of the two a block is in, but the lengths
 * of its instructions nearly always do. A kernel is taken to be in A32 until it shows otherwise. Where doubt remains,
 * both readings are tried: the barriers and cache operations of either make no sense in the other.
 */
#include "arm.h"

enum { FP = 11, IP, SP, LR, PC, TTBCR, TTBR0, TTBR1, SCTLR, PRRR, NMRR };
enum { ALWAYS = 14, UNCONDITIONAL };

static bool kernel_is_thumb;

/* MCR to coprocessor 15. T32 has the encoding of A32's that always executes. */
static void decode_coprocessor(Instruction *instruction, uint32_t word) {
  unsigned crn = bits(word, 19, 16), crm = bits(word, 3, 0), opc2 = bits(word, 7, 5), source = bits(word, 15, 12);
  if (crn == 8 && opc2 != 2) decode_invalidation(instruction, opc2 & 1 ? source : NO_REGISTER);
  else if (crn != 7) return;
  /* DCIMVAC, DCCMVAC and DCCIMVAC. DCCMVAU does not reach the point of coherency. */
  else if (opc2 == 1 && (crm == 6 || crm == 10 || crm == 14)) decode_operand(instruction, DOES_CLEAN, source);
  /* DCCSW and DCCISW. */
  else if (opc2 == 2 && (crm == 10 || crm == 14)) decode_operand(instruction, DOES_CLEAN_ALL, source);
  /* CP15DSB and CP15DMB. */
  else if (crm == 10 && (opc2 == 4 || opc2 == 5)) decode_barrier(instruction, opc2 == 4, 15);
}

static bool may_store_off_the_stack(uint32_t word) {
  unsigned group = bits(word, 27, 25);
  if (bits(word, 19, 16) == SP) return false;
  if (bits(word, 31, 28) == UNCONDITIONAL) return matches(word, 0x0f300000, 0x04000000); /* VST1 to VST4 */
  if (bits(word, 20, 20)) return false;
  return group == 0 ? matches(word, 0x90, 0x90) : group == 2 || group == 3 || group == 4 || group == 6;
}

static void decode_one(Instruction *instruction, bool may_be_arm, bool may_be_thumb) {
  uint32_t word = instruction->word, thumb = word << 16 | word >> 16;
  if (may_be_arm && matches(word, 0xffffffe0, 0xf57ff040)) decode_barrier(instruction, !(word & 16), word & 15);
  else if (may_be_thumb && matches(thumb, 0xffffffe0, 0xf3bf8f40))
    decode_barrier(instruction, !(thumb & 16), thumb & 15);
  else if (may_be_arm && matches(word, 0x0ff00f10, 0x0e000f10)) decode_coprocessor(instruction, word);
  else if (may_be_thumb && matches(thumb, 0xfff00f10, 0xee000f10)) decode_coprocessor(instruction, thumb);
  if (instruction->deed != DOES_NOTHING || instruction->is_barrier) return;

  /* STREX and its kin. */
  bool is_exclusive = may_be_arm ? !may_be_thumb && matches(word, 0x0f900ff0, 0x01800f90)
                                 : matches(thumb, 0xfff00000, 0xe8400000) || matches(thumb, 0xfff000c0, 0xe8c00040);
  if (!may_be_thumb && !may_store_off_the_stack(word)) return;
  decode_store(instruction, 3, is_exclusive ? ATOMIC : 0, is_exclusive);
  if (!may_be_thumb && matches(word, 0x0e000000, 0x08000000)) {
    instruction->deed = DOES_STORE_STRING; /* STM */
    instruction->site.unit_shift = 2;
  }
}

static bool decode(Instruction *instructions, size_t count) {
  bool is_kernel = instructions[0].address >= armhf.kernel_start, is_thumb = instructions[0].address % 4 != 0;
  bool is_arm = false;
  for (size_t i = 0; i < count; i++) {
    is_thumb |= instructions[i].size == 2;
    /* In T32 this would be a 16-bit instruction. */
    is_arm |= instructions[i].size == 4 && (uint16_t)instructions[i].word < 0xe800;
  }
  if (is_kernel && is_thumb) kernel_is_thumb = true;
  bool may_be_thumb = !is_arm && (!is_kernel || kernel_is_thumb);
  for (size_t i = 0; i < count; i++) decode_one(&instructions[i], !is_thumb, may_be_thumb);
  return !kernel_is_thumb;
}

static void save(Frame *frame, unsigned number, int64_t offset) {
  if (number == LR) save_return_address(frame, offset);
  if (number == FP) save_frame_pointer(frame, offset);
}

/* LDM and STM at the stack pointer. */
static void follow_multiple(uint32_t word, Frame *frame) {
  uint32_t list = bits(word, 15, 0);
  int size = 4 * __builtin_popcount(list);
  if (bits(word, 20, 20) && list & 1 << SP) *frame = armhf.entry_frame;
  else if (bits(word, 21, 21)) grow_frame(frame, bits(word, 23, 23) ? -size : size);
  if (!matches(word, 0x0fff0000, 0x092d0000)) return;
  for (unsigned number = FP; number <= LR; number++) {
    if (list & 1 << number) save(frame, number, 4 * __builtin_popcount(list & ((1 << number) - 1)));
  }
}

/* LDR, STR, LDRD and STRD at the stack pointer and a constant. */
static void follow_single(uint32_t word, Frame *frame, int64_t offset, unsigned saved) {
  bool indexes_before = bits(word, 24, 24), writes_back = !indexes_before || bits(word, 21, 21);
  if (!bits(word, 23, 23)) offset = -offset;
  if (writes_back) grow_frame(frame, -offset);
  for (unsigned i = 0; indexes_before && i < saved; i++) {
    save(frame, bits(word, 15, 12) + i, (writes_back ? 0 : offset) + 4 * i);
  }
}

static void follow_arithmetic(uint32_t word, Frame *frame) {
  unsigned to = bits(word, 15, 12), from = bits(word, 19, 16), operation = bits(word, 24, 21);
  unsigned rotation = 2 * bits(word, 11, 8);
  int64_t added = (uint32_t)(bits(word, 7, 0) >> rotation | bits(word, 7, 0) << (32 - rotation));
  bool adds_constant = bits(word, 25, 25) && (operation == 2 || operation == 4);
  if (operation == 2) added = -added;
  if (to == SP && adds_constant && from == SP) grow_frame(frame, -added);
  else if (to == SP && adds_constant && from == FP) restore_stack_pointer(frame, added);
  else if (to == SP) frame->lost = true;
  else if (to == FP && adds_constant && from == SP) set_frame_pointer(frame, added);
  /* An APCS prologue has kept the caller's stack pointer in IP. */
  else if (to == FP && adds_constant && from == IP && added == -4) frame->pointer = 4;
}

static Flow follow_regardless(const Instruction *instruction, Frame *frame) {
  uint32_t word = instruction->word;
  bool on_stack = bits(word, 19, 16) == SP, loads = bits(word, 20, 20), to_pc = bits(word, 15, 12) == PC;
  if (matches(word, 0x0e000000, 0x0a000000)) {
    uint32_t target = instruction->address + 8 + 4 * signed_bits(word, 23, 0);
    return (Flow){.kind = bits(word, 24, 24) ? CALLS : JUMPS, .target = target};
  }
  if (matches(word, 0x0ffffff0, 0x012fff30)) return (Flow){.kind = CALLS};
  if (matches(word, 0x0fffffff, 0x012fff1e) || matches(word, 0x0fefffff, 0x01a0f00e)) return (Flow){.kind = RETURNS};
  if (matches(word, 0x0ffffff0, 0x012fff10)) return (Flow){.kind = JUMPS};

  if (matches(word, 0x0e000000, 0x08000000)) {
    if (on_stack) follow_multiple(word, frame);
    if (loads && word & 1 << PC) return (Flow){.kind = RETURNS};
  } else if (matches(word, 0x0c000000, 0x04000000) && !matches(word, 0x02000010, 0x02000010)) {
    if (on_stack && !bits(word, 25, 25)) follow_single(word, frame, bits(word, 11, 0), !loads);
    if (loads && to_pc) return (Flow){.kind = on_stack ? RETURNS : JUMPS};
  } else if (matches(word, 0x0e000090, 0x00000090)) {
    bool is_double = matches(word, 0x005000d0, 0x004000d0);
    unsigned offset = bits(word, 11, 8) << 4 | bits(word, 3, 0);
    if (on_stack && is_double) follow_single(word, frame, offset, 2 * bits(word, 5, 5));
  } else if (matches(word, 0x0c000000, 0) && bits(word, 24, 23) != 2) {
    if (to_pc) return (Flow){.kind = JUMPS};
    follow_arithmetic(word, frame);
  }
  return (Flow){.kind = GOES_ON};
}

/* What a conditional instruction does to the stack is the start of a conditional return, which we need not follow. */
static Flow follow(const Instruction *instruction, Frame *frame) {
  unsigned condition = bits(instruction->word, 31, 28);
  if (condition == UNCONDITIONAL) return (Flow){.kind = GOES_ON};
  Flow flow = follow_regardless(instruction, frame);
  flow.conditional = condition != ALWAYS;
  return flow;
}

static bool walk_long(Cpu *cpu, uint32_t control, uint32_t address, Translation *result) {
  unsigned lower = bits(control, 2, 0), upper = bits(control, 18, 16);
  bool is_upper = upper ? ~address >> (32 - upper) == 0 : lower && address >> (32 - lower) != 0;
  uint64_t table = bits(read_register(cpu, is_upper ? TTBR1 : TTBR0), 39, 4) << 4;
  uint64_t attributes = read_register(cpu, NMRR) << 32 | read_register(cpu, PRRR);
  return walk_long_descriptors(table, 32 - (is_upper ? upper : lower), 12, attributes, address, result);
}

static bool writes_back(Cpu *cpu, unsigned tex, unsigned cb) {
  if (!bits(read_register(cpu, SCTLR), 28, 28)) return tex & 4 ? cb & 1 : cb == 3;
  unsigned region = 2 * ((tex & 1) << 2 | cb);
  return (read_register(cpu, PRRR) >> region & 3) == 2 && read_register(cpu, NMRR) >> region & 1;
}

static bool walk(Cpu *cpu, uint64_t address, Translation *result) {
  uint32_t control = read_register(cpu, TTBCR);
  if (bits(control, 31, 31)) return walk_long(cpu, control, address, result);
  unsigned split = bits(control, 2, 0);
  bool is_upper = address >> (32 - split) != 0;
  uint64_t table = (uint32_t)read_register(cpu, is_upper ? TTBR1 : TTBR0) & -(0x4000u >> (is_upper ? 0 : split));
  uint64_t descriptor;
  if (!read_physical(table + 4 * bits(address, 31, 20), 4, &descriptor) || !(descriptor & 3)) return false;
  unsigned shift = bits(descriptor, 18, 18) ? 24 : 20, tex = bits(descriptor, 14, 12);
  if (!(descriptor & 2)) {
    table = descriptor & -1024;
    if (!read_physical(table + 4 * bits(address, 19, 12), 4, &descriptor) || !(descriptor & 3)) return false;
    shift = descriptor & 2 ? 12 : 16;
    tex = descriptor & 2 ? bits(descriptor, 8, 6) : bits(descriptor, 14, 12);
  }
  result->physical = descriptor >> shift << shift | bits(address, shift - 1, 0);
  result->uncached = !writes_back(cpu, tex, bits(descriptor, 3, 2));
  return true;
}

const Architecture armhf = {
    .name = "armhf",
    .registers = {"r0", "r1", "r2", "r3", "r4", "r5", "r6", "r7", "r8", "r9", "r10", "r11", "r12", "sp", "lr", "pc",
                  "TTBCR", "TTBR0", "TTBR1", "SCTLR_EL1", "MAIR0", "MAIR1"},
    .stack_pointer = SP,
    .frame_pointer = FP,
    .link_register = LR,
    .word_size = 4,
    .instruction_alignment = 2,
    /* Modules lie just below the kernel. */
    .kernel_start = 0xbf000000,
    .entry_frame = {.known = true},
    .decode = decode,
    .follow = follow,
    .walk = walk,
};
