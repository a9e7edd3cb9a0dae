/*
 * The two-step DMA API. To see each step take effect, the last two tests misuse it on purpose: the CPU uses linked
 * memory with no dma_sync_*(), and the device writes where it may not.
 *
 * @test [link] dma_iova: scattered pages are linked into one range, from an odd offset and in each direction
 * @test [unlink] dma_iova: an unlink takes effect at once in any mode, and other memory can take its place
 * @test [destroy] dma_iova: a range with a large page is destroyed, and its addresses serve again
 * @iommu smmuv3 vtd m4u
 * @guest-module
 * @devices dma-engine
 */
#include <string.h>
#include <unistd.h>

#include "lib/iova-range.h"

enum { PROBE = 64, UNTOUCHED = 0x5a, PAGES = 8, HEAD = 1234, TAIL = 777 };

/* Piece `index` of a transfer that starts and ends within a page, and visits a buffer's pages `step` apart. */
static struct engine_segment piece(unsigned index, unsigned step)
{
	size_t page = getpagesize(), start = index ? 0 : HEAD, end = index < PAGES - 1 ? page : TAIL;

	return (struct engine_segment){ .address = index * step % PAGES * page + start, .size = end - start };
}

static struct iova_range link_pieces(struct engine *engine, struct buffer buffer, unsigned step, size_t size, unsigned access)
{
	struct iova_range range = new_iova_range(engine, buffer.physical + HEAD, size, access);

	check_equal(range.iova % getpagesize(), HEAD);
	for (size_t i = 0, offset = 0; i < PAGES; offset += piece(i++, step).size)
		iova_link(range, offset, buffer.physical + piece(i, step).address, piece(i, step).size);
	iova_sync(range, 0, size);
	return range;
}

static void test_link(struct engine *engine)
{
	enum { SOURCE_STEP = 3, TARGET_STEP = 5 };
	size_t page = getpagesize(), size = (PAGES - 1) * page - HEAD + TAIL;
	struct buffer source = new_buffer(engine, PAGES * page), target = new_buffer(engine, PAGES * page);

	fill_pattern(source.bytes, source.size, 4);
	memset(target.bytes, UNTOUCHED, target.size);
	struct iova_range in = link_pieces(engine, source, SOURCE_STEP, size, ENGINE_READ);
	struct iova_range out = link_pieces(engine, target, TARGET_STEP, size, ENGINE_WRITE);

	engine_copy(engine, in.iova, out.iova, size);
	release(engine, out.handle);
	release(engine, in.handle);
	for (unsigned i = 0; i < PAGES; i++) {
		struct engine_segment from = piece(i, SOURCE_STEP), to = piece(i, TARGET_STEP);

		check(!memcmp(target.bytes + to.address, source.bytes + from.address, to.size));
	}
	check(is_filled(target.bytes, HEAD, UNTOUCHED));
	check(is_filled(target.bytes + piece(PAGES - 1, TARGET_STEP).address + TAIL, page - TAIL, UNTOUCHED));
}

static void test_unlink(struct engine *engine)
{
	enum { FIRST = 3, COUNT = 3 };
	size_t page = getpagesize(), start = FIRST * page, size = COUNT * page, end = start + size;
	struct buffer old = new_buffer(engine, PAGES * page), new = new_buffer(engine, size);
	struct iova_range range = new_iova_range(engine, 0, old.size, ENGINE_READ_WRITE);

	/* Hardware may remember that nothing was there. */
	check_refused(engine, range.iova, old.bytes, PROBE);
	for (size_t offset = 0; offset < old.size; offset += page)
		iova_link(range, offset, old.physical + offset, page);
	iova_sync(range, 0, old.size);
	check_reaches(engine, range.iova, old.bytes, old.size);

	iova_unlink(range, start, size);
	check_refused(engine, range.iova + end - PROBE, old.bytes + end - PROBE, PROBE);
	check_reaches(engine, range.iova + start - PROBE, old.bytes + start - PROBE, PROBE);
	check_reaches(engine, range.iova + end, old.bytes + end, PROBE);

	iova_link(range, start, new.physical, size);
	iova_sync(range, start, size);
	check_reaches(engine, range.iova + start, new.bytes, size);
	iova_unlink(range, 0, old.size);
	check_refused(engine, range.iova + start, new.bytes, PROBE);
	release(engine, range.handle);

	if (engine_is_behind(engine, "m4u"))
		return;
	range = new_iova_range(engine, 0, page, ENGINE_READ);
	iova_link(range, 0, new.physical, page);
	iova_sync(range, 0, page);
	check_equal(engine_checksum(engine, range.iova, page), checksum_of(new.bytes, page));
	check_refused(engine, range.iova, new.bytes, PROBE);
}

/* A range is aligned to its size, so one whole buffer makes a large page, and its two halves make a table. */
static void test_destroy(struct engine *engine)
{
	enum { ROUNDS = 4 };
	size_t size = 2 << 20, half = size / 2, last = size - PROBE;
	struct buffer buffers[] = { new_buffer(engine, size), new_buffer(engine, size) };

	for (unsigned round = 0; round < ROUNDS; round++) {
		struct buffer buffer = buffers[round % 2];
		struct iova_range range = new_iova_range(engine, buffer.physical, size, ENGINE_READ_WRITE);

		for (size_t offset = 0, step = round % 2 ? half : size; offset < size; offset += step)
			iova_link(range, offset, buffer.physical + offset, step);
		iova_sync(range, 0, size);
		check_reaches(engine, range.iova, buffer.bytes, PROBE);
		check_reaches(engine, range.iova + last, buffer.bytes + last, PROBE);
		release(engine, range.handle);
		/* In lazy mode a kernel may put this flush off, and hand the addresses out again only after it. */
		if (dma_mode(engine) == DMA_STRICT)
			check_refused(engine, range.iova + last, buffer.bytes + last, PROBE);
		else
			usleep(50000);
	}
}

int main(int argc, char **argv)
{
	run_case(argv[1], NULL, CASE(link), CASE(unlink), CASE(destroy));
	return 0;
}
