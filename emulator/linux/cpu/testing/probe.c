/*
 * Makes each kind of store, clean and barrier in a page of its own. It prints the page's physical address, and starts
 * once the host has set the page's last word.
 */
#define _FILE_OFFSET_BITS 64
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

static void act(uint8_t *page) {
#if defined __aarch64__
  asm volatile(".arch armv8.1-a\n"
               "mov x2, #1; mov x3, #2; stp x2, x3, [%0]\n"
               "stp w2, w3, [%0, #16]\n"
               "add x1, %0, #24; stlr x3, [x1]\n"
               "ldadd x2, x4, [x1]\n"
               /* The first of these fails. */
               "mov x4, #9; cas x4, x2, [x1]; casl x4, x2, [x1]\n"
               "add x1, %0, #32; mov x4, #0; mov x5, #0; casp x4, x5, x2, x3, [x1]\n"
               "dmb oshld; dmb oshst; dc cvau, %0; dc cvac, %0; dsb sy\n"
               "add x1, %0, #64; dc zva, x1" ::"r"(page)
               : "x1", "x2", "x3", "x4", "x5", "memory");
#elif defined __x86_64__
  asm volatile("movq $1, (%0); movl $2, 8(%0)\n"
               "lock orq $2, (%0)\n"
               /* The first of these fails. */
               "mov $9, %%eax; mov $4, %%ebx; lock cmpxchg %%rbx, (%0); lock cmpxchg %%rbx, (%0)\n"
               "xor %%eax, %%eax; xor %%edx, %%edx; mov $5, %%ecx; lock cmpxchg16b 16(%0)\n"
               "lea 32(%0), %%rdi; mov $7, %%eax; mov $2, %%ecx; rep stosq\n"
               "mov %0, %%rsi; mov $2, %%ecx; rep movsb\n"
               "mov $2, %%ecx; clflush -16(%0, %%rcx, 8); sfence\n"
               "lea 64(%0), %%rdi; xor %%eax, %%eax; mov $64, %%ecx; rep stosb" ::"r"(page)
               : "rax", "rbx", "rcx", "rdx", "rsi", "rdi", "memory");
#else
  /* This is T32, and the kernel A32. Only a kernel can clean. */
  asm volatile("movs r2, #1; movs r3, #2; strd r2, r3, [%0]\n"
               "add r1, %0, #8; stm r1, {r2, r3}\n"
               "dmb oshst; strb r3, [%0, #16]" ::"r"(page)
               : "r1", "r2", "r3", "cc", "memory");
#endif
}

int main(void) {
  long size = sysconf(_SC_PAGESIZE);
  uint8_t *page = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS | MAP_LOCKED, -1, 0);
  uint64_t entry;
  if (page == MAP_FAILED) return 1;
  volatile uint32_t *go = (uint32_t *)(page + 4092);
  *go = 0;
  if (pread(open("/proc/self/pagemap", O_RDONLY), &entry, 8, (off_t)((uintptr_t)page / size) * 8) != 8) return 1;
  printf("%llu\n", (unsigned long long)(entry << 9 >> 9) * size);
  fflush(stdout);
  while (!*go) usleep(1000);
  act(page);
  *go = 0;
  return 0;
}
