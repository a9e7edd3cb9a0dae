/* Physically contiguous memory for tests that have no guest module. */
#ifndef IOMMULAB_HUGE_PAGES_H
#define IOMMULAB_HUGE_PAGES_H

#include "lab.h"

#define HUGE_PAGE (2u << 20)

/* Zeroed pages of HUGE_PAGE bytes each, from the kernel's pool, or NULL if it has none. Call it once in a test. */
void *try_allocate_huge_pages(size_t size);

#endif
