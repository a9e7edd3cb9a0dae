/*
 * @test [coherent] DMA API: a ring and its data in coherent memory
 * @test [streaming] DMA API: streaming mappings at odd offsets, in each direction
 * @test [scatter] DMA API: a scatter-gather list keeps its order
 * @test [reuse] DMA API: an address that is handed out again leads to the new buffer
 * @test [interrupt] DMA API: the device's interrupt arrives on each CPU in turn
 * @guest-module
 * @devices dma-engine
 */
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "lib/engine-module.h"

enum { UNTOUCHED = 0x5a };

static void test_coherent(struct engine *engine)
{
	enum { JOBS = 20, PIECE = 5000 };
	struct buffer ring = new_coherent_buffer(engine, 4096);
	struct buffer source = new_coherent_buffer(engine, JOBS * PIECE), target = new_coherent_buffer(engine, JOBS * PIECE);
	struct job jobs[JOBS];

	fill_pattern(source.bytes, source.size, 1);
	for (unsigned i = 0; i < JOBS; i++)
		jobs[i] = (struct job){ OP_COPY, .source = source.iova + i * PIECE,
					.destination = target.iova + (JOBS - 1 - i) * PIECE, .length = PIECE };
	engine_run_ring(engine, ring.bytes, ring.iova, jobs, JOBS);
	for (unsigned i = 0; i < JOBS; i++)
		check(!memcmp(source.bytes + i * PIECE, target.bytes + (JOBS - 1 - i) * PIECE, PIECE));
}

static bool enforces_permissions(const struct engine *engine)
{
	return dma_mode(engine) != DMA_PASS_THROUGH && !engine_is_behind(engine, "m4u") && !engine_is_behind(engine, "omap");
}

static void test_streaming(struct engine *engine)
{
	size_t page = getpagesize(), length = 2 * page + 77, from = page - 5, to = 1234;
	struct buffer source = new_buffer(engine, 4 * page), target = new_buffer(engine, 4 * page);

	fill_pattern(source.bytes, source.size, 2);
	memset(target.bytes, UNTOUCHED, target.size);
	struct streaming in = dma_map(engine, source, from, length, ENGINE_READ);
	struct streaming out = dma_map(engine, target, to, length, ENGINE_WRITE);

	if (dma_mode(engine) == DMA_PASS_THROUGH)
		check_equal(in.iova, source.physical + from);
	else
		check_equal(iova_to_phys(current_domain(engine), in.iova), source.physical + from);
	engine_copy(engine, in.iova, out.iova, length);
	release(engine, out.handle);
	check(!memcmp(target.bytes + to, source.bytes + from, length));
	check(is_filled(target.bytes, to, UNTOUCHED));
	check(is_filled(target.bytes + to + length, target.size - to - length, UNTOUCHED));

	/* The device misuses both mappings on purpose: it writes to the one for reading, and to the one that has ended. */
	if (enforces_permissions(engine))
		check_refused(engine, in.iova, source.bytes + from, 64);
	/* An OMAP MMU would hold the access for ever, since the DMA API's domain has no fault handler. */
	if (dma_mode(engine) == DMA_STRICT && !engine_is_behind(engine, "omap"))
		check_refused(engine, out.iova + length - 64, target.bytes + to + length - 64, 64);
}

static void test_scatter(struct engine *engine)
{
	enum { PAGES = 16, STEP = 7, HEAD = 100 };
	size_t page = getpagesize(), total = 0;
	struct buffer pages = new_buffer(engine, PAGES * page), flat = new_coherent_buffer(engine, PAGES * page);
	struct engine_segment wanted[PAGES], seen[PAGES];

	fill_pattern(pages.bytes, pages.size, 3);
	for (unsigned i = 0; i < PAGES; i++)
		wanted[i] = (struct engine_segment){ pages.handle, page, i * STEP % PAGES * page };
	/* Whole pages can be merged into one segment. These three cannot. */
	wanted[0].address += HEAD;
	wanted[0].size -= HEAD;
	wanted[PAGES / 2].size = 512;
	wanted[PAGES - 1].size = 1;
	memcpy(seen, wanted, sizeof(seen));
	struct streaming list = dma_map_segments(engine, seen, PAGES, ENGINE_READ);

	if (dma_mode(engine) != DMA_PASS_THROUGH)
		check(list.count < PAGES);
	for (unsigned i = 0; i < list.count; total += seen[i++].size)
		engine_copy(engine, seen[i].address, flat.iova + total, seen[i].size);
	release(engine, list.handle);
	for (unsigned i = 0, offset = 0; i < PAGES; offset += wanted[i].size, total -= wanted[i++].size)
		check(!memcmp(flat.bytes + offset, pages.bytes + wanted[i].address, wanted[i].size));
	check_equal(total, 0);
}

/* A lazy domain gives an address back only after its flush queue has been emptied, by a timer or when it is full. */
static void test_reuse(struct engine *engine)
{
	enum { BUFFERS = 5, PAGES = 3, WANTED = 8, MOST = 512 };
	size_t page = getpagesize();
	struct buffer buffers[BUFFERS];
	uint64_t used[MOST];
	unsigned reused = 0;

	for (unsigned i = 0; i < BUFFERS; i++)
		buffers[i] = new_buffer(engine, PAGES * page);
	for (unsigned round = 0; reused < WANTED; round++) {
		if (round == MOST)
			fail("only %u addresses came back in %d mappings", reused, MOST);
		struct buffer buffer = buffers[round % BUFFERS];
		int last = round - 1;

		memset(buffer.bytes, 0, buffer.size);
		struct streaming mapping = dma_map(engine, buffer, 0, buffer.size, ENGINE_READ_WRITE);

		engine_fill(engine, mapping.iova, round | 0x80, buffer.size);
		release(engine, mapping.handle);
		check(is_filled(buffer.bytes, buffer.size, round | 0x80));
		while (last >= 0 && used[last] != mapping.iova)
			last--;
		used[round] = mapping.iova;
		reused += dma_mode(engine) == DMA_PASS_THROUGH || (last >= 0 && (round - last) % BUFFERS);
		if (dma_mode(engine) == DMA_LAZY)
			usleep(3000);
	}
}

/* How often a CPU has taken an interrupt. */
static unsigned long interrupts_on(int irq, int cpu)
{
	char *text = read_file(format("/sys/kernel/irq/%d/per_cpu_count", irq));
	unsigned long count;

	while (cpu--)
		text = strchr(text, ',') + 1;
	check_equal(sscanf(text, "%lu", &count), 1);
	return count;
}

static bool arrives_on(const struct engine *engine, struct interrupt interrupt, int cpu)
{
	unsigned long before = interrupts_on(interrupt.irq, cpu);

	check_interrupt(engine, interrupt.event);
	return interrupts_on(interrupt.irq, cpu) > before;
}

static void test_interrupt(struct engine *engine)
{
	struct interrupt interrupt = request_interrupt(engine);
	int cpus = sysconf(_SC_NPROCESSORS_ONLN);

	check_interrupt(engine, interrupt.event);
	for (int turn = 0; cpus > 1 && turn <= cpus; turn++) {
		int cpu = turn % cpus;

		write_file(format("/proc/irq/%d/smp_affinity_list", interrupt.irq), format("%d", cpu));
		/* x86 may put a move off until a later interrupt, for as long as the one before is being cleaned up. */
		wait_until(arrives_on(engine, interrupt, cpu));
		unsigned long before = interrupts_on(interrupt.irq, cpu);

		check_interrupt(engine, interrupt.event);
		/* A wired level falls a moment late, so its handler may run again. */
		if (engine->pci)
			check_equal(interrupts_on(interrupt.irq, cpu), before + 1);
		else
			check(interrupts_on(interrupt.irq, cpu) > before);
	}
}

int main(int argc, char **argv)
{
	run_case(argv[1], NULL, CASE(coherent), CASE(streaming), CASE(scatter), CASE(reuse), CASE(interrupt));
	return 0;
}
