// SPDX-License-Identifier: GPL-2.0
/* What A64, A32 and T32 have in common. */
#pragma once
#include "plugin.h"

static inline bool matches(uint32_t word, uint32_t mask, uint32_t value) { return (word & mask) == value; }

/* The option of DMB and DSB has the domain in its upper two bits, and in bit 1 whether it orders stores. */
static inline void decode_barrier(Instruction *instruction, bool is_dsb, unsigned option) {
  static const uint8_t domains[] = {2, 0, 1, 3};
  instruction->is_barrier = option & 2;
  instruction->site.barrier = 4 * is_dsb + domains[option >> 2];
}

static inline void decode_operand(Instruction *instruction, Deed deed, unsigned base) {
  instruction->deed = deed;
  instruction->site.operand.base = base;
  instruction->site.operand.index = NO_REGISTER;
}

static inline void decode_invalidation(Instruction *instruction, unsigned base) {
  decode_operand(instruction, DOES_FORGET_TRANSLATIONS, base);
  if (base == NO_REGISTER) instruction->site.operand.offset = -1;
}

static inline void decode_store(Instruction *instruction, unsigned unit_shift, unsigned flags, bool conditional) {
  instruction->deed = DOES_STORE;
  instruction->site = (Site){.unit_shift = unit_shift, .flags = flags, .conditional = conditional};
}
