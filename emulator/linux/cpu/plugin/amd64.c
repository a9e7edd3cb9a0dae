// SPDX-License-Identifier: GPL-2.0
/* x86-64: its instructions and page tables. QEMU tells each instruction's length, so only its start needs decoding. */
#include "plugin.h"

enum { RAX, RCX, RSP = 4, RBP, RDI = 7, CR0 = 16, CR3, CR4 };
/* An opcode that follows 0F, and the class of all of x86's barriers. */
enum { ESCAPE = 0x100, FENCE = BARRIER_CLASSES - 1 };

typedef struct {
  bool locked, repeats, short_operand, other_prefix, wide;
  unsigned opcode;
  /* The register that is part of the opcode, if it has one. */
  unsigned own_register;
  /* What follows it, read as a ModRM byte and its operand. Of an operand that is a register, `base` is that. */
  bool in_memory, relative;
  unsigned extension, reg, base, index, scale;
  int32_t offset;
} Parts;

static int32_t constant(const uint8_t *bytes, unsigned size) {
  int32_t value = (int8_t)bytes[0];
  if (size == 4) memcpy(&value, bytes, size);
  return value;
}

static Parts parts_of(const Instruction *instruction) {
  uint8_t bytes[sizeof instruction->bytes + 16] = {0}, *at = memcpy(bytes, instruction->bytes, instruction->size);
  Parts parts = {.index = NO_REGISTER};
  for (;; at++) {
    if (*at == 0xf0) parts.locked = true;
    else if (*at == 0xf2 || *at == 0xf3) parts.repeats = true;
    else if (*at == 0x66) parts.short_operand = true;
    else if (*at == 0x64 || *at == 0x65 || *at == 0x67) parts.other_prefix = true;
    else if ((*at & 0xe7) != 0x26) break;
  }
  unsigned rex = (*at & 0xf0) == 0x40 ? *at++ : 0;
  parts.wide = rex & 8;
  parts.opcode = *at++;
  if (parts.opcode == 0x0f) parts.opcode = ESCAPE | *at++;
  parts.own_register = (parts.opcode & 7) | (rex & 1) << 3;

  unsigned mod = *at >> 6, base = *at & 7;
  parts.extension = bits(*at++, 5, 3);
  parts.reg = parts.extension | (rex & 4) << 1;
  parts.in_memory = mod != 3;
  parts.relative = mod == 0 && base == RBP;
  if (parts.in_memory && base == RSP) {
    unsigned index = bits(*at, 5, 3) | (rex & 2) << 2;
    if (index != RSP) parts.index = index;
    parts.scale = *at >> 6;
    base = *at++ & 7;
  }
  bool has_base = mod != 0 || base != RBP;
  parts.base = has_base ? base | (rex & 1) << 3 : NO_REGISTER;
  if (mod == 1 || mod == 2 || !has_base) parts.offset = constant(at, mod == 1 ? 1 : 4);
  return parts;
}

/* Whether an instruction may store through its ModRM operand. Where in doubt it may, which costs only a little time. */
static bool may_store(const Parts *parts) {
  unsigned opcode = parts->opcode, low = opcode & 0xff, extension = parts->extension;
  if (opcode & ESCAPE) {
    bool only_loads = (low >= 0x18 && low <= 0x1f) || (low >= 0x40 && low <= 0x4f) || (low >= 0x80 && low <= 0x8f);
    return !only_loads && low != 0xaf && (low & 0xf6) != 0xb6;
  }
  if (opcode < 0x38) return opcode % 8 < 2;
  if (opcode >= 0x80 && opcode <= 0x83) return extension != 7;
  if (opcode == 0xf6 || opcode == 0xf7) return extension == 2 || extension == 3;
  if (opcode == 0xfe || opcode == 0xff) return extension < 2;
  return (opcode >= 0x86 && opcode <= 0x89) || opcode == 0x8c || opcode == 0x8f || opcode == 0xc0 || opcode == 0xc1 ||
         opcode == 0xc6 || opcode == 0xc7 || (opcode >= 0xd0 && opcode <= 0xdf);
}

/* An operand that we cannot work out becomes -1. */
static void decode_operand(Instruction *instruction, Deed deed, const Parts *parts) {
  static const Parts unknown = {.base = NO_REGISTER, .index = NO_REGISTER, .offset = -1};
  if (!parts->in_memory || parts->relative || parts->other_prefix) parts = &unknown;
  instruction->deed = deed;
  instruction->site.operand.base = parts->base;
  instruction->site.operand.index = parts->index;
  instruction->site.operand.scale = parts->scale;
  instruction->site.operand.offset = parts->offset;
}

static void decode_one(Instruction *instruction) {
  Parts parts = parts_of(instruction);
  unsigned opcode = parts.opcode;
  Site *site = &instruction->site;
  if (opcode == (ESCAPE | 0xae) && parts.in_memory && parts.extension >= (parts.short_operand ? 6u : 7u)) {
    decode_operand(instruction, DOES_CLEAN, &parts); /* CLFLUSH, CLFLUSHOPT and CLWB */
  } else if (opcode == (ESCAPE | 0xae) && !parts.in_memory) {
    instruction->is_barrier = parts.extension >= 6 && !parts.repeats && !parts.short_operand; /* MFENCE and SFENCE */
    site->barrier = FENCE;
  } else if (opcode == (ESCAPE | 0x09)) {
    instruction->deed = DOES_CLEAN_ALL; /* WBINVD */
    site->operand.base = site->operand.index = NO_REGISTER;
  } else if ((opcode == (ESCAPE | 0x01) && parts.in_memory && parts.extension == 7) ||
             (opcode == (ESCAPE | 0x22) && parts.reg == 4)) {
    decode_operand(instruction, DOES_FORGET_TRANSLATIONS, &parts); /* INVLPG, and MOV to CR4 */
  } else if (opcode == 0xa4 || opcode == 0xa5 || opcode == 0xaa || opcode == 0xab) {
    instruction->deed = opcode >= 0xaa && parts.repeats && !parts.other_prefix ? DOES_FILL_STRING : DOES_STORE_STRING;
    site->unit_shift = opcode % 2 == 0 ? 0 : parts.wide ? 3 : parts.short_operand ? 1 : 2;
  } else {
    /* A MOV to a constant address, and what has a VEX prefix, has no ModRM byte where we look. */
    bool unseen_operand = opcode == 0xa2 || opcode == 0xa3 || opcode == 0xc4 || opcode == 0xc5;
    unseen_operand |= opcode == (ESCAPE | 0x38) || opcode == (ESCAPE | 0x3a) || opcode == (ESCAPE | 0xf7);
    bool locked = parts.locked || (parts.in_memory && (opcode == 0x86 || opcode == 0x87));
    bool compares = opcode == (ESCAPE | 0xb0) || opcode == (ESCAPE | 0xb1);
    compares |= opcode == (ESCAPE | 0xc7) && parts.extension == 1;
    if (unseen_operand || (parts.in_memory && parts.base != RSP && may_store(&parts))) instruction->deed = DOES_STORE;
    instruction->is_barrier = locked;
    *site = (Site){.unit_shift = 4, .flags = locked || compares ? ATOMIC : 0, .conditional = compares};
    site->barrier = FENCE;
  }
}

static bool decode(Instruction *instructions, size_t count) {
  for (size_t i = 0; i < count; i++) decode_one(&instructions[i]);
  return true;
}

static void follow_stack(const Parts *parts, int32_t immediate, Frame *frame) {
  unsigned opcode = parts->opcode;
  bool is_rsp = !parts->in_memory && parts->base == RSP, is_rbp = !parts->in_memory && parts->base == RBP;
  if (opcode >> 3 == 0x50 >> 3 || opcode == 0x68 || opcode == 0x6a || opcode == 0x9c ||
      (opcode == 0xff && parts->extension == 6)) {
    grow_frame(frame, 8); /* PUSH */
    if (opcode == 0x55 && parts->own_register == RBP) save_frame_pointer(frame, 0);
  } else if (opcode >> 3 == 0x58 >> 3 || opcode == 0x8f || opcode == 0x9d) {
    grow_frame(frame, -8); /* POP */
    if (opcode == 0x5c && parts->own_register == RSP) frame->lost = true;
  } else if (opcode == 0xc9) {
    restore_stack_pointer(frame, 8); /* LEAVE */
  } else if (!parts->wide) {
    return;
  } else if ((opcode == 0x81 || opcode == 0x83) && is_rsp) {
    if (parts->extension == 0) grow_frame(frame, -(int64_t)immediate); /* ADD */
    else if (parts->extension == 5) grow_frame(frame, immediate);      /* SUB */
    else if (parts->extension != 7) frame->lost = true;
  } else if (opcode == 0x89 && is_rbp && parts->reg == RSP) {
    set_frame_pointer(frame, 0);
  } else if (opcode == 0x89 && is_rsp && parts->reg == RBP) {
    restore_stack_pointer(frame, 0);
  } else if (opcode == 0x8d && parts->reg == RSP && parts->index == NO_REGISTER && parts->base == RBP) {
    restore_stack_pointer(frame, parts->offset);
  } else if (opcode == 0x8d && parts->reg == RSP && parts->index == NO_REGISTER && parts->base == RSP) {
    grow_frame(frame, -(int64_t)parts->offset);
  } else if (opcode == 0x01 || opcode == 0x29 || opcode == 0x89) {
    frame->lost |= is_rsp; /* ADD, SUB and MOV */
  } else if (opcode == 0x03 || opcode == 0x2b || opcode == 0x8b || opcode == 0x8d) {
    frame->lost |= parts->reg == RSP;
  }
}

static Flow follow(const Instruction *instruction, Frame *frame) {
  Parts parts = parts_of(instruction);
  unsigned opcode = parts.opcode, size = instruction->size;
  bool is_long = opcode == 0xe8 || opcode == 0xe9 || opcode == 0x81 || opcode >> 4 == (ESCAPE | 0x80) >> 4;
  unsigned width = is_long ? 4 : 1;
  int32_t immediate = size > width ? constant(instruction->bytes + size - width, width) : 0;
  uint64_t target = instruction->address + size + immediate;
  if (opcode == 0xe8) return (Flow){CALLS, false, target};
  if (opcode == 0xe9 || opcode == 0xeb) return (Flow){JUMPS, false, target};
  if (opcode >> 4 == 0x7 || opcode >> 4 == (ESCAPE | 0x80) >> 4 || opcode >> 2 == 0xe0 >> 2) {
    return (Flow){JUMPS, true, target};
  }
  if (opcode == 0xff && parts.extension == 2) return (Flow){.kind = CALLS};
  if (opcode == 0xff && parts.extension == 4) return (Flow){.kind = JUMPS};
  if (opcode == 0xc2 || opcode == 0xc3 || opcode == 0xcb || opcode == 0xcf) return (Flow){.kind = RETURNS};
  follow_stack(&parts, immediate, frame);
  return (Flow){.kind = GOES_ON};
}

/* With the PAT as a reset or as Linux leaves it, only memory without PCD and PWT is written back. */
static bool walk(Cpu *cpu, uint64_t address, Translation *result) {
  const uint64_t output = (1ull << 52) - PAGE_SIZE, present = 1, pwt_or_pcd = 0x18, large = 0x80;
  uint64_t entry = read_register(cpu, CR3);
  for (unsigned shift = bits(read_register(cpu, CR4), 12, 12) ? 48 : 39;; shift -= 9) {
    uint64_t table = entry & output;
    if (!read_physical(table + 8 * bits(address >> shift, 8, 0), 8, &entry) || !(entry & present)) return false;
    if (shift > 12 && !(entry & large)) continue;
    result->physical = (entry & output) >> shift << shift | bits(address, shift - 1, 0);
    result->uncached = entry & pwt_or_pcd;
    return true;
  }
}

/* A plugin cannot read the direction flag, so a fill is taken to go upward. Real mode's are firmware's, and ignored. */
static bool filling(Cpu *cpu, uint64_t *address, uint64_t *count, uint64_t *value) {
  *address = read_register(cpu, RDI);
  *count = read_register(cpu, RCX);
  *value = read_register(cpu, RAX);
  return *address >= amd64.kernel_start || read_register(cpu, CR0) & 1;
}

const Architecture amd64 = {
    .name = "amd64",
    .registers = {"rax", "rcx", "rdx", "rbx", "rsp", "rbp", "rsi", "rdi", "r8", "r9", "r10", "r11", "r12", "r13", "r14",
                  "r15", "cr0", "cr3", "cr4"},
    .stack_pointer = RSP,
    .frame_pointer = RBP,
    .link_register = NO_REGISTER,
    .word_size = 8,
    .instruction_alignment = 1,
    .kernel_start = 0xff00ull << 48,
    .entry_frame = {.known = true, .depth = 8, .return_slot = 8},
    .atomic_if_misaligned = true,
    .decode = decode,
    .follow = follow,
    .walk = walk,
    .filling = filling,
};
