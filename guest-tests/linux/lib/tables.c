#include "tables.h"

uint64_t table_span(const struct domain *domain)
{
	bool short_entries = engine_is_behind(domain->engine, "m4u") || engine_is_behind(domain->engine, "omap");

	return short_entries ? MIB : domain->page_size / sizeof(uint64_t) * (uint64_t)domain->page_size;
}

uint64_t map_whole_table(struct domain *domain, uint64_t iova, struct buffer buffer, uint64_t span)
{
	uint64_t start = buffer.physical & -span;

	/* Each half on its own is too small for a large page. */
	map(domain, iova, start, span / 2, ENGINE_READ_WRITE);
	map(domain, iova + span / 2, start + span / 2, span / 2, ENGINE_READ_WRITE);
	return iova + (buffer.physical - start);
}
