// SPDX-License-Identifier: GPL-2.0
/* The part of QEMU's plugin API, version 7, that we use. Distributions ship no header for it. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define PLUGIN_API_VERSION 7

/* GLib's GArray and GByteArray. */
typedef struct {
  void *data;
  unsigned length;
} Array;
Array *g_byte_array_new(void);
char *g_array_free(Array *array, int free_elements);

typedef struct QemuBlock QemuBlock;
typedef struct QemuInstruction QemuInstruction;
typedef struct {
  void *handle;
  const char *name, *feature;
  bool read_only;
} QemuRegister;

enum { NO_REGISTERS, READS_REGISTERS };
enum { ON_STORE = 2 };
enum { ON_EXCEPTION = 2 };

typedef void CpuCallback(unsigned cpu, void *data);
typedef void MemoryCallback(unsigned cpu, uint32_t access, uint64_t address, void *data);

void qemu_plugin_register_vcpu_init_cb(uint64_t plugin, CpuCallback *callback, void *data);
void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t plugin, void (*callback)(QemuBlock *, void *), void *data);
void qemu_plugin_register_vcpu_discon_cb(uint64_t plugin, int kinds,
                                         void (*callback)(unsigned cpu, int kind, uint64_t from, uint64_t to, void *),
                                         void *data);
void qemu_plugin_register_vcpu_tb_exec_cb(QemuBlock *block, CpuCallback *callback, int registers, void *data);
/* The first is called before the instruction, and the second after each of its accesses. */
void qemu_plugin_register_vcpu_insn_exec_cb(QemuInstruction *instruction, CpuCallback *callback, int registers,
                                            void *data);
void qemu_plugin_register_vcpu_mem_cb(QemuInstruction *instruction, MemoryCallback *callback, int registers,
                                      int accesses, void *data);

size_t qemu_plugin_tb_n_insns(const QemuBlock *block);
QemuInstruction *qemu_plugin_tb_get_insn(const QemuBlock *block, size_t index);
size_t qemu_plugin_insn_data(const QemuInstruction *instruction, void *bytes, size_t size);
uint64_t qemu_plugin_insn_vaddr(const QemuInstruction *instruction);

typedef struct {
  int type;
  uint64_t halves[2];
} QemuValue;

unsigned qemu_plugin_mem_size_shift(uint32_t access);
QemuValue qemu_plugin_mem_get_value(uint32_t access);
void *qemu_plugin_get_hwaddr(uint32_t access, uint64_t address);
uint64_t qemu_plugin_hwaddr_phys_addr(const void *hwaddr);
bool qemu_plugin_translate_vaddr(uint64_t address, uint64_t *physical);

Array *qemu_plugin_get_registers(void);
bool qemu_plugin_read_register(void *handle, Array *bytes);
