/* What the tests of shared virtual addressing (SVA) share. */
#ifndef IOMMULAB_SVA_H
#define IOMMULAB_SVA_H

#include "engine-module.h"

/* Shares this process's memory, with page faults if the kernel handles them, or skips the test. Returns the binding. */
uint32_t share_memory(struct engine *engine);
/* Memory that nobody has touched, in place of what was at this address, or with NULL anywhere. */
uint8_t *map_fresh(void *at, size_t size);
/* A refusal ends as a fault or as a page response, depending on whether page requests are on. */
void check_denied(const struct engine *engine, void *address);

#endif
