// SPDX-License-Identifier: GPL-2.0
/*
 * The callbacks, and which instructions get them. Every store that is not to the stack updates the state of its line,
 * and goes on to the ring only if the line is watched or is one of the models' registers. QEMU tells of a store after
 * it has happened. It does not tell of DC ZVA at all, and of `rep stos` once for each byte, so those two are worked out
 * from the registers, just ahead of the instruction.
 */
#include "plugin.h"

/* QEMU's own limit, and the most elements that it stores before it starts a `rep` instruction anew. */
enum { MAX_BLOCK_INSTRUCTIONS = 512, MAX_FILL = 0x10001 };
/* A fill of this size, or a string at a multiple of it, may be a new table, so it is worth its callers. */
enum { TABLE_SIZE = 1024 };
enum { MAX_STORE_SIZE = 16 };

static uint64_t zero_block_size = 64;

static uint64_t smaller(uint64_t a, uint64_t b) { return a < b ? a : b; }

static bool is_register(uint64_t physical) { return physical - register_window.base < register_window.size; }

/* Returns whether the line is watched. */
static inline bool note_store(Cpu *cpu, Line *line, uint32_t place, bool uncached) {
  if (ACQUIRE(shared->stop)) wait_while_stopped();
  line->next_event = __atomic_load_n(&shared->head, __ATOMIC_RELAXED);
  /* The models read `next_event` last, so they never take a newer store for an older one. */
  PUBLISH(line->place, place);
  PUBLISH(line->epoch, cpu->barriers->epoch);
  PUBLISH(line->state, cpu->index | LINE_STORED | (uncached ? 0 : LINE_DIRTY));
  return ACQUIRE(line->watch);
}

/* Cuts a write as QEMU does for a device: into aligned accesses of up to 8 bytes. */
static void write_registers(Cpu *cpu, Site site, uint64_t physical, const uint8_t *bytes, unsigned size) {
  Event event = {.flags = site.flags & RELEASE, .place = unwind(cpu, site.place)};
  for (unsigned done = 0; done < size; done += event.size) {
    event.address = physical + done;
    event.size = 1 << __builtin_ctzll(event.address | (size - done) | 8);
    memcpy(event.bytes, bytes + done, event.size);
    record_register_write(cpu, event);
  }
}

/* The `size` bytes from `done` on of a store, which lie within one line. Returns that line, if it is RAM. */
static inline Line *store_piece(Cpu *cpu, Site site, uint32_t access, uint64_t address, unsigned done, unsigned size) {
  uint64_t physical;
  void *hwaddr = qemu_plugin_get_hwaddr(access, address + done);
  if (hwaddr) physical = qemu_plugin_hwaddr_phys_addr(hwaddr);
  else if (!qemu_plugin_translate_vaddr(address + done, &physical)) return NULL;

  Line *line = line_at(physical);
  if (line ? site.conditional : is_register(physical)) {
    QemuValue value = qemu_plugin_mem_get_value(access);
    const uint8_t *bytes = (const uint8_t *)value.halves + done;
    if (!line) write_registers(cpu, site, physical, bytes, size);
    else if (memcmp(bytes, ram + ram_offset(physical), size) != 0) return NULL;
  }
  if (!line) return NULL;

  bool uncached = translation_of(cpu, address + done, physical)->uncached;
  if (note_store(cpu, line, site.place, uncached)) {
    Event event = {.kind = EVENT_STORE, .size = size, .place = site.place, .address = physical};
    event.flags = site.flags | (uncached ? UNCACHED : 0) | (done ? CONTINUES : 0);
    event.unit = smaller(1 << site.unit_shift, 1 << qemu_plugin_mem_size_shift(access));
    if (address % event.unit != 0 && !architecture->atomic_if_misaligned) event.unit = 1;
    record_store(cpu, event, NULL, line);
  }
  return line;
}

static __attribute__((noinline)) Line *store_in_pieces(Cpu *cpu, Site site, uint32_t access, uint64_t address) {
  unsigned size = 1 << qemu_plugin_mem_size_shift(access);
  Line *line = NULL;
  for (unsigned done = 0, piece; done < size; done += piece) {
    piece = smaller(size - done, LINE_SIZE - (address + done) % LINE_SIZE);
    line = store_piece(cpu, site, access, address, done, piece);
  }
  return line;
}

/* Nearly every store is the kernel's, and lies within a line that is not watched. Those need no help from QEMU. */
static inline Line *store(Cpu *cpu, Site site, uint32_t access, uint64_t address) {
  const Translation *page = kept_translation(cpu, address);
  uint64_t room = LINE_SIZE - address % LINE_SIZE;
  bool is_plain = page && page->lines && !site.conditional;
  if (is_plain && (room >= MAX_STORE_SIZE || room >> qemu_plugin_mem_size_shift(access))) {
    Line *line = page->lines + address % PAGE_SIZE / LINE_SIZE;
    if (!note_store(cpu, line, site.place, page->uncached)) return line;
  }
  return store_in_pieces(cpu, site, access, address);
}

static void on_store(unsigned index, uint32_t access, uint64_t address, void *site) {
  cpus[index].string_line = NULL;
  store(&cpus[index], (Site){site}, access, address);
}

/* The further elements of a string have nothing to add to a line that is not watched. */
static void on_string_store(unsigned index, uint32_t access, uint64_t address, void *pointer) {
  Cpu *cpu = &cpus[index];
  Site site = {pointer};
  uint64_t size = 1 << site.unit_shift, within = address % LINE_SIZE;
  bool goes_on = address == cpu->string_next && cpu->string_line;
  cpu->string_next = address + size;
  if (goes_on && within != 0 && within + size <= LINE_SIZE && !ACQUIRE(cpu->string_line->watch)) return;

  if (address % TABLE_SIZE == 0) cpu->string_place = unwind(cpu, site.place);
  else if (!goes_on) cpu->string_place = 0;
  Line *line = cpu->string_line = store(cpu, site, access, address);
  if (line && cpu->string_place && !line->watch) line->place = cpu->string_place;
}

/* Announces stores of a repeated element within one page. `pattern` starts with the byte for `physical`. */
static void fill(Cpu *cpu, Site site, uint32_t place, uint64_t physical, uint64_t size, const uint8_t *pattern,
                 bool uncached) {
  unsigned unit = 1 << site.unit_shift;
  if (is_register(physical)) {
    for (uint64_t done = 0; done < size; done += unit) write_registers(cpu, site, physical + done, pattern, unit);
    return;
  }
  for (uint64_t done = 0, end; done < size; done = end) {
    end = smaller(size, done + LINE_SIZE - (physical + done) % LINE_SIZE);
    Line *line = line_at(physical + done);
    if (!line || !note_store(cpu, line, place, uncached)) continue;
    if (place == site.place) line->place = place = unwind(cpu, place);
    Event event = {.kind = EVENT_STORE, .unit = unit, .place = place};
    for (; done < end; done += event.size) {
      event.address = physical + done;
      event.size = smaller(end - done, sizeof event.bytes - event.address % sizeof event.bytes);
      event.flags = (uncached ? UNCACHED : 0) | (done ? CONTINUES : 0);
      record_store(cpu, event, pattern + done % unit, line);
    }
  }
}

static void on_fill_string(unsigned index, void *pointer) {
  Cpu *cpu = &cpus[index];
  Site site = {pointer};
  uint64_t address, count, value, unit = 1 << site.unit_shift;
  if (!architecture->filling(cpu, &address, &count, &value)) return;
  uint8_t pattern[32];
  for (unsigned i = 0; i < sizeof pattern; i++) pattern[i] = value >> 8 * (i % unit);
  uint64_t size = smaller(count, MAX_FILL) * unit;
  uint32_t place = size >= TABLE_SIZE ? unwind(cpu, site.place) : site.place;
  for (uint64_t done = 0, piece; done < size; done += piece) {
    uint64_t within = (address + done) % PAGE_SIZE;
    piece = smaller(size - done, PAGE_SIZE - within);
    /* The instruction will fault here, and come back for the rest. */
    const Translation *page = translate(cpu, address + done);
    if (!page) return;
    fill(cpu, site, place, page->physical + within, piece, pattern + done % unit, page->uncached);
  }
}

static uint64_t address_of(Cpu *cpu, Site site) {
  uint64_t address = site.operand.offset;
  if (site.operand.base != NO_REGISTER) address += read_register(cpu, site.operand.base);
  if (site.operand.index != NO_REGISTER) address += read_register(cpu, site.operand.index) << site.operand.scale;
  return address;
}

/* Loops go through a page line by line. In the kernel's memory, one translation and one stack serve a whole run. */
static bool follow_run(Cpu *cpu, Site site, uint64_t address, uint64_t size) {
  bool goes_on = cpu->run.site == site.pointer && cpu->run.next == address && address % PAGE_SIZE != 0 &&
                 address >= architecture->kernel_start && cpu->run.translation.generation == translation_generation;
  if (!goes_on) {
    const Translation *page = translate(cpu, address);
    if (!page) return false;
    cpu->run.translation = *page;
    cpu->run.site = site.pointer;
    cpu->run.place = site.place;
  }
  cpu->run.next = address + size;
  return true;
}

static void on_zero_block(unsigned index, void *pointer) {
  static const uint8_t zeroes[sizeof(Event)];
  Cpu *cpu = &cpus[index];
  Site site = {pointer};
  uint64_t size = zero_block_size, address = address_of(cpu, site) & -size, within = address % PAGE_SIZE;
  if (!follow_run(cpu, site, address, size)) return;
  /* memset stores the first block in other ways. */
  if (within <= size && cpu->run.place == site.place) cpu->run.place = unwind(cpu, site.place);
  const Translation *page = &cpu->run.translation;
  fill(cpu, (Site){.place = site.place}, cpu->run.place, page->physical + within, size, zeroes, page->uncached);
}

static void after_reading_block_size(unsigned index, void *site) {
  uint64_t size = 4 << bits(read_register(&cpus[index], (Site){site}.operand.base), 3, 0);
  if (size <= PAGE_SIZE) zero_block_size = size;
}

static void on_clean(unsigned index, void *pointer) {
  Cpu *cpu = &cpus[index];
  Site site = {pointer};
  uint64_t address = address_of(cpu, site) & -(uint64_t)LINE_SIZE;
  cpu->string_line = NULL;
  if (!follow_run(cpu, site, address, LINE_SIZE)) return;
  uint64_t physical = cpu->run.translation.physical + address % PAGE_SIZE;
  Line *line = line_at(physical);
  if (!line) return;
  if (ACQUIRE(shared->stop)) wait_while_stopped();
  uint8_t state = line->state;
  if (state & LINE_DIRTY) {
    uint32_t later = cpu->barriers->epoch - line->epoch;
    bool is_known = (state & LINE_CPU) == index && later <= UINT16_MAX;
    line->cleaned_after = later;
    PUBLISH(line->state, (state & ~LINE_DIRTY) | (is_known ? LINE_CLEANED : 0));
  }
  if (ACQUIRE(line->watch)) record_clean(cpu, unwind(cpu, site.place), physical);
}

/* Arm does it by set and way, and the first set of the first way stands for all. */
static void on_clean_all(unsigned index, void *pointer) {
  Site site = {pointer};
  if (address_of(&cpus[index], site) < LINE_SIZE) record_clean_of_all(&cpus[index], site.place);
}

static void on_barrier(unsigned index, void *pointer) {
  Site site = {pointer};
  Barriers *barriers = &shared->barriers[index];
  uint32_t epoch = barriers->epoch + 1;
  barriers->places[site.barrier] = site.place;
  PUBLISH(barriers->began[site.barrier], epoch);
  PUBLISH(barriers->epoch, epoch);
}

static void on_forget_translations(unsigned index, void *site) {
  if (address_of(&cpus[index], (Site){site}) < architecture->kernel_start) return;
  __atomic_add_fetch(&translation_generation, 1, __ATOMIC_RELAXED);
}

static void add_callbacks(const Instruction *instruction, const Instruction *next) {
  static CpuCallback *const ahead[] = {
      [DOES_FILL_STRING] = on_fill_string,
      [DOES_ZERO_BLOCK] = on_zero_block,
      [DOES_CLEAN] = on_clean,
      [DOES_CLEAN_ALL] = on_clean_all,
      [DOES_FORGET_TRANSLATIONS] = on_forget_translations,
  };
  QemuInstruction *handle = instruction->handle;
  Deed deed = instruction->deed;
  Site site = instruction->site;
  if (deed == DOES_NOTHING && !instruction->is_barrier) return;
  if (instruction->address >= architecture->kernel_start) site.place = place_of(instruction->address, 0);

  if (instruction->is_barrier) qemu_plugin_register_vcpu_insn_exec_cb(handle, on_barrier, NO_REGISTERS, site.pointer);
  if (ahead[deed]) {
    qemu_plugin_register_vcpu_insn_exec_cb(handle, ahead[deed], READS_REGISTERS, site.pointer);
  } else if (deed == DOES_READ_BLOCK_SIZE && next) {
    qemu_plugin_register_vcpu_insn_exec_cb(next->handle, after_reading_block_size, READS_REGISTERS, site.pointer);
  } else if (deed == DOES_STORE || deed == DOES_STORE_STRING) {
    MemoryCallback *callback = deed == DOES_STORE ? on_store : on_string_store;
    qemu_plugin_register_vcpu_mem_cb(handle, callback, READS_REGISTERS, ON_STORE, site.pointer);
  }
}

/* Firmware and a kernel's decompressor run at their physical addresses, and make a great many stores. */
static bool is_boot_code(uint64_t address) {
  uint64_t physical;
  if (skipping_boot_code && qemu_plugin_translate_vaddr(address, &physical) && physical != address) {
    skipping_boot_code = false;
  }
  return skipping_boot_code;
}

void instrument(QemuBlock *block, void *unused __attribute__((unused))) {
  Instruction instructions[MAX_BLOCK_INSTRUCTIONS];
  size_t count = smaller(qemu_plugin_tb_n_insns(block), MAX_BLOCK_INSTRUCTIONS);
  if (count == 0 || is_boot_code(qemu_plugin_insn_vaddr(qemu_plugin_tb_get_insn(block, 0)))) return;
  for (size_t i = 0; i < count; i++) {
    QemuInstruction *handle = qemu_plugin_tb_get_insn(block, i);
    Instruction *each = &instructions[i];
    *each = (Instruction){.handle = handle, .address = qemu_plugin_insn_vaddr(handle)};
    each->size = qemu_plugin_insn_data(handle, each->bytes, sizeof each->bytes);
  }
  bool can_follow = architecture->decode(instructions, count);
  for (size_t i = 0; i < count; i++) add_callbacks(&instructions[i], i + 1 < count ? &instructions[i + 1] : NULL);

  const Instruction *last = &instructions[count - 1];
  if (last->address < architecture->kernel_start) return;
  if (can_follow) learn_frames(instructions, count);
  if (covering) cover(block, instructions[0].address, last->address + last->size);
}
