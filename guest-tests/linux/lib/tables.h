/* For tests that give a domain's page tables a certain shape. */
#ifndef IOMMULAB_TABLES_H
#define IOMMULAB_TABLES_H

#include "engine-module.h"

#define MIB (1ull << 20)
#define GIB (1ull << 30)

/* What one last-level table spans: the smallest page size that is not a run of equal entries. */
uint64_t table_span(const struct domain *domain);
/* Fills the table that spans so much with smaller pages, some of which lead to the buffer. Returns the buffer's IOVA. */
uint64_t map_whole_table(struct domain *domain, uint64_t iova, struct buffer buffer, uint64_t span);

#endif
