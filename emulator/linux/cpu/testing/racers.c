/* Runs on QEMU's virt machine with no kernel. Eight CPUs flood the ring, and then race to link tables and fill them. */
#include <stdint.h>

enum { CPUS = 8, FLOOD = 10000, TABLES = 20, ENTRIES = 16 };

#define WORDS(address) ((volatile uint64_t *)(address))
#define GO WORDS(0x40400000)
#define COUNTERS WORDS(0x40401000)
#define ROOT WORDS(0x40402000)
#define FIRST_TABLE 0x40500000
/* The baud rate of a serial port, which stands in for one of the models' registers. */
#define REGISTER ((volatile uint32_t *)0x09000024)

asm(".global _start\n"
    "_start: mrs x0, mpidr_el1; and x0, x0, #7\n"
    "mov x1, #0x40300000; add x1, x1, x0, lsl #12; mov sp, x1\n"
    "b run");

static void start_cpu(uint64_t cpu) {
  extern char _start[];
  register uint64_t function asm("x0") = 0xc4000003, target asm("x1") = cpu, entry asm("x2") = (uint64_t)_start;
  asm volatile("hvc #0" : "+r"(function), "+r"(target), "+r"(entry)::"x3", "memory");
}

void run(uint64_t cpu) {
  for (uint64_t other = 1; cpu == 0 && other < CPUS; other++) start_cpu(other);
  for (uint64_t count = 1; count <= FLOOD; count++) COUNTERS[cpu] = count;
  while (!*GO) continue;
  for (uint64_t index = 0; index < TABLES; index++) {
    uint64_t table = FIRST_TABLE + (cpu * TABLES + index) * 4096;
    WORDS(table)[0] = 1;
    if (index % 2) asm volatile("dmb oshst" ::: "memory");
    ROOT[cpu] = table;
    for (uint64_t entry = 1; entry < ENTRIES; entry++) WORDS(table)[entry] = 1;
  }
  *REGISTER = cpu;
  for (;;) asm volatile("wfi");
}
