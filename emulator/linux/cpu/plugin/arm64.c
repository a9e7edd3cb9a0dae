// SPDX-License-Identifier: GPL-2.0
/* A64: its instructions and page tables. */
#include "arm.h"

enum { FP = 29, LR = 30, SP = 31, TCR, TTBR0, TTBR1, MAIR };

static void decode_system(Instruction *instruction, uint32_t word) {
  unsigned op1 = bits(word, 18, 16), crn = bits(word, 15, 12), crm = bits(word, 11, 8), op2 = bits(word, 7, 5);
  unsigned target = bits(word, 4, 0);
  if (matches(word, 0xfffff0df, 0xd503309f)) decode_barrier(instruction, op2 == 4, crm);
  else if (matches(word, 0xfffff3ff, 0xd503323f)) decode_barrier(instruction, true, crm | 3); /* DSB nXS */
  else if (matches(word, 0xffffffe0, 0xd53b00e0)) decode_operand(instruction, DOES_READ_BLOCK_SIZE, target);
  else if (!matches(word, 0xfff80000, 0xd5080000)) return;
  /* TLBI, unless it names an ASID of EL1's, which the kernel's own mappings have none of. */
  else if ((crn == 8 || crn == 9) && (op1 != 0 || op2 % 4 == 0 || op2 % 4 == 3))
    decode_invalidation(instruction, NO_REGISTER);
  else if (crn != 7) return;
  /* DC ZVA and GZVA. */
  else if (op1 == 3 && crm == 4 && (op2 == 1 || op2 == 4)) decode_operand(instruction, DOES_ZERO_BLOCK, target);
  /* DC CVAC, CVAP, CVADP and CIVAC, and their forms for data and tags. CVAU does not reach the point of coherency. */
  else if (op1 == 3 && (crm == 10 || (crm >= 12 && crm <= 14)) && (op2 == 1 || op2 == 5))
    decode_operand(instruction, DOES_CLEAN, target);
  /* DC IVAC, after which nothing is dirty either. */
  else if (op1 == 0 && crm == 6 && (op2 == 1 || op2 == 5)) decode_operand(instruction, DOES_CLEAN, target);
  /* DC CSW and CISW. */
  else if (op1 == 0 && (crm == 10 || crm == 14) && op2 == 2) decode_operand(instruction, DOES_CLEAN_ALL, target);
}

static void decode_access(Instruction *instruction, uint32_t word) {
  bool is_vector = bits(word, 26, 26), loads = bits(word, 22, 22), ordered = bits(word, 15, 15);
  if (matches(word, 0x3f000000, 0x08000000)) {
    /* Exclusive, ordered and compare-and-swap. A pair is stored in one piece. */
    bool is_cas = bits(word, 21, 21) && (bits(word, 23, 23) || !bits(word, 31, 31));
    bool conditional = is_cas || !bits(word, 23, 23);
    unsigned flags = (ordered ? RELEASE : 0) | (conditional ? ATOMIC : 0);
    if (is_cas || !loads) decode_store(instruction, 4, flags, conditional);
  } else if (matches(word, 0x3f200c00, 0x38200000)) {
    /* LDADD, SWP and their kin, which have R where others have L. */
    decode_store(instruction, 3, ATOMIC | (loads ? RELEASE : 0), false);
  } else if (matches(word, 0x3fe00c00, 0x19000000)) {
    decode_store(instruction, 3, RELEASE, false); /* STLUR */
  } else if (matches(word, 0x3b000000, 0x19000000)) {
    decode_store(instruction, 3, 0, false); /* SET, CPY and the stores of tags, among loads. */
  } else if (!loads && !matches(word, 0x3b000000, 0x18000000)) {
    bool is_pair_of_words = matches(word, 0xfa000000, 0x28000000);
    bool extends_sign = matches(word, 0x3a000000, 0x38000000) && !is_vector && bits(word, 23, 23);
    if (!extends_sign) decode_store(instruction, is_pair_of_words ? 2 : 3, 0, false);
  }
}

static bool decode(Instruction *instructions, size_t count) {
  for (Instruction *each = instructions; each < instructions + count; each++) {
    uint32_t word = each->word;
    if (matches(word, 0xffc00000, 0xd5000000)) decode_system(each, word);
    else if (matches(word, 0x0a000000, 0x08000000) && bits(word, 9, 5) != SP) decode_access(each, word);
    else if (matches(word, 0xfa000000, 0xe0000000)) decode_store(each, 3, 0, false); /* SVE and SME */
  }
  return true;
}

static void save(Frame *frame, unsigned number, int64_t offset) {
  if (number == LR) save_return_address(frame, offset);
  if (number == FP) save_frame_pointer(frame, offset);
}

static void follow_stack_access(uint32_t word, Frame *frame) {
  bool is_pair = matches(word, 0x3a000000, 0x28000000), is_vector = bits(word, 26, 26);
  bool saves = !bits(word, 22, 22) && !is_vector && (is_pair ? bits(word, 31, 31) : bits(word, 31, 30) == 3);
  /* The mode is 1 if it is indexed afterwards, and 3 if before. */
  unsigned mode = 2;
  int64_t offset = 8 * bits(word, 21, 10);
  if (is_pair) {
    mode = bits(word, 24, 23);
    offset = signed_bits(word, 21, 15) * (4 << bits(word, 31, is_vector ? 30 : 31));
  } else if (matches(word, 0x3b200000, 0x38000000)) {
    mode = bits(word, 11, 10);
    offset = signed_bits(word, 20, 12);
  } else if (!matches(word, 0x3b000000, 0x39000000)) return;

  if (mode == 3) grow_frame(frame, -offset);
  if (saves) save(frame, bits(word, 4, 0), mode & 1 ? 0 : offset);
  if (saves && is_pair) save(frame, bits(word, 14, 10), (mode & 1 ? 0 : offset) + 8);
  if (mode == 1) grow_frame(frame, -offset);
}

static Flow follow(const Instruction *instruction, Frame *frame) {
  uint32_t word = instruction->word;
  uint64_t here = instruction->address;
  unsigned to = bits(word, 4, 0), from = bits(word, 9, 5);
  if (matches(word, 0x7c000000, 0x14000000)) {
    return (Flow){bits(word, 31, 31) ? CALLS : JUMPS, false, here + 4 * signed_bits(word, 25, 0)};
  }
  if (matches(word, 0xff000000, 0x54000000) || matches(word, 0x7e000000, 0x34000000)) {
    return (Flow){JUMPS, true, here + 4 * signed_bits(word, 23, 5)};
  }
  if (matches(word, 0x7e000000, 0x36000000)) return (Flow){JUMPS, true, here + 4 * signed_bits(word, 18, 5)};
  if (matches(word, 0xfe000000, 0xd6000000)) {
    unsigned operation = bits(word, 23, 21);
    return (Flow){.kind = operation == 0 ? JUMPS : operation == 1 ? CALLS : RETURNS};
  }

  if (matches(word, 0x0a000000, 0x08000000) && from == SP) follow_stack_access(word, frame);
  else if (matches(word, 0xbf800000, 0x91000000)) {
    /* ADD and SUB of a constant. */
    int64_t added = (bits(word, 30, 30) ? -1 : 1) * (int64_t)(bits(word, 21, 10) << 12 * bits(word, 22, 22));
    if (to == SP && from == SP) grow_frame(frame, -added);
    else if (to == SP && from == FP) restore_stack_pointer(frame, added);
    else if (to == SP) frame->lost = true;
    else if (to == FP && from == SP) set_frame_pointer(frame, added);
  } else if (to == SP && (matches(word, 0xbf200000, 0x8b200000) || matches(word, 0xff800000, 0x92000000))) {
    frame->lost = true; /* ADD and SUB of a register, and AND. */
  } else if (matches(word, 0xffffffe0, 0xd5384020)) {
    /* It reads ELR_EL1, so this is the entry of an exception, and what it has saved is no caller's. */
    *frame = (Frame){.known = true, .lost = true};
  }
  return (Flow){.kind = GOES_ON};
}

static bool walk(Cpu *cpu, uint64_t address, Translation *result) {
  static const uint8_t lower_page_bits[] = {12, 16, 14, 12}, upper_page_bits[] = {12, 14, 12, 16};
  bool is_upper = bits(address, 55, 55);
  uint64_t control = read_register(cpu, TCR) >> (is_upper ? 16 : 0);
  uint64_t table = bits(read_register(cpu, is_upper ? TTBR1 : TTBR0), 47, 4) << 4;
  unsigned page_bits = (is_upper ? upper_page_bits : lower_page_bits)[bits(control, 15, 14)];
  return walk_long_descriptors(table, 64 - bits(control, 5, 0), page_bits, read_register(cpu, MAIR), address, result);
}

const Architecture arm64 = {
    .name = "arm64",
    .registers = {"x0", "x1", "x2", "x3", "x4", "x5", "x6", "x7", "x8", "x9", "x10", "x11", "x12", "x13", "x14", "x15",
                  "x16", "x17", "x18", "x19", "x20", "x21", "x22", "x23", "x24", "x25", "x26", "x27", "x28", "x29",
                  "x30", "sp", "TCR_EL1", "TTBR0_EL1", "TTBR1_EL1", "MAIR_EL1"},
    .stack_pointer = SP,
    .frame_pointer = FP,
    .link_register = LR,
    .word_size = 8,
    .instruction_alignment = 4,
    .kernel_start = 0xf000ull << 48,
    .entry_frame = {.known = true},
    .decode = decode,
    .follow = follow,
    .walk = walk,
};
