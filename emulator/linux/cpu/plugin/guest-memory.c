// SPDX-License-Identifier: GPL-2.0
/*
 * A CPU's registers and its view of memory. QEMU does not say whether a mapping is cacheable, so we walk the CPU's page
 * tables ourselves, and believe a walk only if it ends where QEMU's does. Where it does not, as under a hypervisor, the
 * memory counts as uncached, which can hide a missing clean but never invent one.
 */
#include "plugin.h"
#include <stdio.h>
#include <unistd.h>

uint32_t translation_generation = 1;

void find_registers(unsigned index, void *unused __attribute__((unused))) {
  if (index >= MAX_CPUS) {
    fprintf(stderr, "iommulab's plugin serves at most %d CPUs\n", MAX_CPUS);
    _exit(1);
  }
  Cpu *cpu = &cpus[index];
  cpu->index = index;
  cpu->barriers = &shared->barriers[index];
  cpu->register_bytes = g_byte_array_new();
  Array *offered = qemu_plugin_get_registers();
  for (unsigned i = 0; i < offered->length; i++) {
    const QemuRegister *each = (QemuRegister *)offered->data + i;
    for (unsigned number = 0; number < MAX_REGISTERS; number++) {
      const char *name = architecture->registers[number];
      if (name && strcmp(name, each->name) == 0) cpu->registers[number] = each->handle;
    }
  }
  g_array_free(offered, true);
}

/* A register that the CPU lacks reads as 0. */
uint64_t read_register(Cpu *cpu, unsigned number) {
  Array *bytes = cpu->register_bytes;
  bytes->length = 0;
  if (!cpu->registers[number] || !qemu_plugin_read_register(cpu->registers[number], bytes)) return 0;
  return bytes->length == 4 ? *(uint32_t *)bytes->data : *(uint64_t *)bytes->data;
}

bool read_physical(uint64_t physical, unsigned size, uint64_t *value) {
  int64_t offset = ram_offset(physical);
  if (offset < 0 || physical % size != 0) return false;
  *value = size == 4 ? *(volatile uint32_t *)(ram + offset) : *(volatile uint64_t *)(ram + offset);
  return true;
}

const Translation *learn_translation(Cpu *cpu, uint64_t address, uint64_t physical) {
  Translation walked, *kept = &cpu->translations[address / PAGE_SIZE % TRANSLATIONS];
  kept->generation = translation_generation;
  kept->page = address / PAGE_SIZE;
  kept->physical = physical & -(uint64_t)PAGE_SIZE;
  kept->lines = line_at(kept->physical);
  bool agrees = architecture->walk(cpu, address, &walked) && walked.physical / PAGE_SIZE == physical / PAGE_SIZE;
  kept->uncached = !agrees || walked.uncached;
  return kept;
}

/* NULL if the address is not mapped. QEMU's walk is the slower, so ours stands in where QEMU has agreed with it. */
const Translation *translate(Cpu *cpu, uint64_t address) {
  Translation walked, *kept = &cpu->translations[address / PAGE_SIZE % TRANSLATIONS];
  uint64_t physical;
  if (kept_translation(cpu, address)) return kept;
  if (kept->page == address / PAGE_SIZE && architecture->walk(cpu, address, &walked) &&
      walked.physical / PAGE_SIZE == kept->physical / PAGE_SIZE) {
    kept->generation = translation_generation;
    kept->uncached = walked.uncached;
    return kept;
  }
  return qemu_plugin_translate_vaddr(address, &physical) ? learn_translation(cpu, address, physical) : NULL;
}

/* Arm's tables of 64-bit descriptors. `attributes` is the MAIR. */
bool walk_long_descriptors(uint64_t table, unsigned address_bits, unsigned page_bits, uint64_t attributes,
                           uint64_t address, Translation *result) {
  const uint64_t output = (1ull << 48) - PAGE_SIZE;
  unsigned stride = page_bits - 3;
  if (address_bits <= page_bits || address_bits > 52) return false;
  address = bits(address, address_bits - 1, 0);
  for (unsigned shift = address_bits - 1 - (address_bits - 1 - page_bits) % stride;; shift -= stride) {
    uint64_t descriptor;
    if (!read_physical(table + 8 * bits(address >> shift, stride - 1, 0), 8, &descriptor) || !(descriptor & 1)) {
      return false;
    }
    table = descriptor & output;
    if (shift > page_bits && descriptor & 2) continue;
    uint64_t attribute = bits(attributes >> 8 * bits(descriptor, 4, 2), 7, 0), inner = attribute & 15;
    bool writes_back = attribute == 0xf0 || (attribute > 15 && inner & 4 && inner != 4);
    result->physical = table >> shift << shift | bits(address, shift - 1, 0);
    result->uncached = !writes_back;
    return true;
  }
}
