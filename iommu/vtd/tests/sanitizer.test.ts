/** In each test a wrong driver trips a rule, and the corrected one trips none. */
import { describe, expect, test } from 'vitest';
import { CACHE_MODES } from '../../common/cache.js';
import { at, Bench, legacyFixture, scalableFixture, SID, word } from './bench.js';

const DOMAIN = word(0x22, at(5, 16));
const PAGES = word(0x32, at(5, 16));
const CONTEXT = word(0x31, at(5, 16), at(SID, 32));
const PASID = word(0x17, at(5, 16));
const PASID_PAGES = word(0x36, at(5, 16));
const DEVICE = word(3, at(SID, 32));

/** The page at 0x1000 is mapped and has been used. */
function used(kind, properties, caches) {
  const fixture = kind === 'legacy' ? legacyFixture(properties, caches) : scalableFixture(kind, properties, caches);
  const { bench } = fixture;
  if (kind === 'legacy') bench.enableQueue(false);
  const table = kind === 'first' || kind === 'nested' ? fixture.first : fixture.second;
  const path = bench.map(table, 0x1000, 0x5007);
  bench.write(0x1000);
  return { ...fixture, table, path, leaf: path[3] };
}

/** Each case is [rule, what goes wrong, kind of fixture, properties, driver]. */
// prettier-ignore
const CASES = [
  ['stale-tlb', 'an unmap with no invalidation', 'legacy', {}, ({ bench, leaf }, right) => {
    bench.put(leaf, 0);
    if (right) bench.submit([PAGES, 0x1040]);
  }],
  ['stale-tlb', 'a dirty flag cleared with no invalidation', 'first', {}, ({ bench, leaf }, right) => {
    bench.flip(leaf, 6);
    if (right) bench.submit([PASID_PAGES, 0x1040]);
  }],
  ['stale-tlb', 'a new mapping in caching mode with no invalidation', 'legacy', { cachingMode: true }, ({ bench, table }, right) => {
    bench.map(table, 0x4000_0000, 0x6003);
    bench.submit([PAGES, right ? 0x4000_0000 : 0x4000_0040]);
    bench.write(0x4000_0000);
  }],
  ['stale-walk-cache', 'a table that goes with no invalidation', 'first', {}, ({ bench, table }, right) => {
    const path = bench.map(table, 0x20_0000, 0);
    bench.read(0x20_0000);
    bench.put(path[2], 0);
    if (right) bench.submit([PASID_PAGES, 0x20_0000]);
  }],
  ['stale-configuration', 'a detach with no context-cache invalidation', 'legacy', {}, ({ bench, entry }, right) => {
    bench.put(entry, 0);
    bench.submit(...(right ? [[CONTEXT]] : []), [DOMAIN]);
  }],
  ['stale-configuration', 'a new PASID entry in caching mode with no invalidation', 'second', { cachingMode: true }, ({ bench, entry }, right) => {
    bench.flip(entry, 0);
    bench.submit([PASID], [DOMAIN]);
    bench.flip(entry, 0);
    if (right) bench.submit([PASID]);
  }],
  ['stale-configuration', 'a new root table with no PASID-cache invalidation', 'second', {}, (_, right) => {
    const bench = new Bench({ enhancedRootPointers: false }).enable(1);
    bench.submit([0x11], ...(right ? [[0x37]] : []), [0x12]);
    return bench;
  }],
  ['stale-device-tlb', 'an unmap that leaves out the device', 'legacy', {}, ({ bench, leaf }, right) => {
    bench.translate(0x1000, true);
    bench.put(leaf, 0);
    bench.submit([PAGES, 0x1000], ...(right ? [[DEVICE, 0x1000]] : []));
  }],
  ['stale-interrupt-entry', 'a new destination with no invalidation', 'legacy', {}, ({ bench }, right) => {
    const table = bench.allocate();
    bench.write64(0xb8, table, 7);
    bench.command('SIRTP');
    bench.command('IRE');
    bench.put(table, 0x0100_0031_0001n);
    bench.write(0xfee0_0010);
    bench.put(table, 0x0200_0031_0001n);
    if (right) bench.submit([0x14]);
  }],
  ['invalidation-too-narrow', 'a mask taken from the length of an unaligned range', 'legacy', {}, ({ bench, table, leaf }, right) => {
    const next = bench.map(table, 0x2000, 0x6003)[3];
    bench.write(0x2000);
    for (const each of [leaf, next]) bench.put(each, 0);
    bench.submit([PAGES, right ? 2 : 1]);
  }],
  ['invalidation-too-narrow', 'the hint set although a table has gone', 'legacy', {}, ({ bench, path }, right) => {
    bench.put(path[2], 0);
    bench.submit([PAGES, right ? 9 : 0x49]);
  }],
  ['invalidation-too-narrow', 'one small page of a large one', 'legacy', {}, ({ bench, table }, right) => {
    const leaf = bench.map(table, 0x20_0000, 0x83, { level: 2 })[2];
    bench.write(0x20_0000);
    bench.put(leaf, 0);
    bench.submit([PAGES, right ? 0x20_0009 : 0x20_0000]);
  }],
  ['invalidation-too-narrow', 'a PASID-based invalidation for a second stage', 'second', {}, ({ bench, leaf }, right) => {
    bench.put(leaf, 0);
    bench.submit([right ? PAGES : PASID_PAGES, 0x1000]);
  }],
  ['invalidation-wrong-tag', 'a detach that names domain 0', 'legacy', {}, ({ bench, entry }, right) => {
    bench.put(entry, 0);
    bench.submit([right ? CONTEXT : word(0x31, at(SID, 32))], [DOMAIN]);
  }],
  ['invalidation-wrong-tag', 'a PFSID that is not the physical function', 'legacy', {}, ({ bench }, right) => {
    bench.physicalFunction = 0x0108;
    bench.submit([word(DEVICE, 0x8000, at(right ? 0x010 : 0x108, 52))]);
  }],
  ['invalidation-out-of-order', 'the device TLB before the IOTLB', 'legacy', {}, ({ bench, leaf }, right) => {
    bench.translate(0x1000, true);
    bench.put(leaf, 0);
    const descriptors = [[PAGES, 0x1000], [DEVICE, 0x1000]];
    bench.submit(...(right ? descriptors : descriptors.reverse()));
  }],
  ['invalidation-not-synchronized', 'an invalidation with no wait', 'legacy', {}, ({ bench, leaf }, right) => {
    bench.put(leaf, 0);
    bench[right ? 'submit' : 'enqueue']([PAGES, 0x1000]);
  }],
  ['table-reused', 'a freed table as the data of another page', 'legacy', {}, ({ bench, table, path }, right) => {
    bench.put(path[3], 0);
    bench.submit([PAGES, 0x1040]);
    bench.put(path[2], 0);
    if (right) bench.submit([PAGES, 9]);
    bench.map(table, 0x4000_0000, path[3] - 8 + 3);
    bench.read(0x4000_0000);
  }],
  ['unsafe-update', 'a new domain ID and first stage in a present entry', 'first', {}, ({ bench, entry }, right) => {
    const flush = () => bench.submit([PASID], [word(0x26, at(5, 16))]);
    if (right) bench.flip(entry, 0);
    if (right) flush();
    bench.put(entry + 8, 6 + 2 ** 23, bench.allocate());
    if (right) bench.flip(entry, 0);
    else flush();
  }],
  ['tag-shared', 'one domain ID for two tables', 'legacy', {}, ({ bench }, right) => {
    bench.put(bench.contextEntry(1), bench.allocate() + 1, right ? 0x602 : 0x502);
    bench.read(0, { sid: 1 });
  }],
  ['tag-reused', 'a second stage taken down with a PASID-based invalidation', 'second', {}, ({ bench, entry }, right) => {
    bench.flip(entry, 0);
    bench.submit([PASID], [right ? DOMAIN : word(0x26, at(5, 16))]);
    bench.put(entry, word(bench.allocate(), 0x89));
    bench.read(0);
  }],
  ['tag-reused', 'the IOTLB invalidated before the context cache', 'legacy', {}, ({ bench, entry }, right) => {
    bench.put(entry, 0);
    bench.submit(...(right ? [[CONTEXT], [DOMAIN]] : [[DOMAIN], [CONTEXT]]));
    const table = bench.allocate();
    bench.map(table, 0, 3);
    bench.put(entry, table + 1);
    bench.read(0);
  }],
  ['id-leak', 'domain IDs that never come back', 'legacy', { domainIds: 16 }, ({ bench, entry, table }, right) => {
    for (let round = 0, did = 5; round < 10; round++) {
      bench.put(entry, 0);
      bench.submit([word(0x31, at(did, 16), at(SID, 32))], [word(0x22, at(did, 16))]);
      did = right ? 14 + (round % 2) : did + 1;
      bench.put(entry, table + 1, word(2, did << 8));
      bench.write(0x1000);
    }
  }],
  ['reserved-value', 'a reserved bit in an entry that no device has used', 'legacy', {}, ({ bench }, right) => {
    bench.put(bench.contextEntry(1), right ? 9 : 0x19, 0x602);
    bench.submit([word(0x31, at(1, 32))]);
  }],
  ['reserved-value', 'a reserved bit in a descriptor', 'legacy', {}, ({ bench }, right) => void bench.submit([right ? 0x11 : 0x111])],
  ['reserved-value', 'a reserved bit in a register', 'legacy', {}, ({ bench }, right) => bench.write64(0xb8, right ? 0x1007 : 0x1017)],
  ['size-mismatch', 'pass-through with a narrow AW', 'legacy', {}, ({ bench }, right) => {
    bench.put(bench.contextEntry(1), 9, right ? 0x602 : 0x601);
    bench.read(0, { sid: 1 });
  }],
  ['attribute-mismatch', 'flags to set where walks do not snoop', 'first', {}, ({ bench, entry, table }, right) => {
    bench.flip(entry, 87);
    bench.submit([PASID]);
    bench.map(table, 0x2000, right ? 0x6067 : 0x6007);
    bench.write(0x2000);
  }],
  ['register-sequence', 'two commands at once', 'legacy', {}, (_, right) => {
    const bench = new Bench();
    if (right) bench.command('SRTP');
    bench.write32(0x18, right ? 0x8000_0000 : 0xc000_0000);
    return bench;
  }],
  ['unanswered-request', 'a page request with no response', 'first', {}, ({ bench }, right) => {
    bench.write64(0xd0, bench.allocate());
    bench.physicalFunction = SID;
    bench.requestPage(0, { group: 7 });
    bench.submit([word(9, at(SID, 16)), (right ? 7 : 6) << 3]);
  }],
];

function findings(bench) {
  bench.sanitizer.review('checkpoint');
  return bench.sanitizer.findings;
}

describe.each(CASES)('%s: %s', (rule, _, kind, properties, driver) => {
  const rulesAfter = (right, caches) => {
    const fixture = used(kind, properties, caches);
    return [...new Set(findings(driver(fixture, right) ?? fixture.bench).map((finding) => finding.rule))];
  };

  test('is found in every cache mode, and not once it is mended', () => {
    for (const caches of CACHE_MODES)
      expect([caches, rulesAfter(false, caches), rulesAfter(true, caches)]).toEqual([caches, [rule], []]);
  });
});

test('rights that were added with no invalidation are reported when a cache refuses for want of them', () => {
  const { bench, table } = used('legacy');
  const leaf = bench.map(table, 0x2000, 0x6001)[3];
  bench.read(0x2000);
  bench.flip(leaf, 1);
  expect(findings(bench)).toEqual([]);
  bench.write(0x2000);
  expect(findings(bench)).toMatchObject([{ rule: 'stale-tlb', address: '0x2000' }]);
});

test('a report names the entry, the near miss and the descriptor that was needed', () => {
  const { bench, leaf } = used('legacy');
  bench.put(leaf, 0);
  bench.submit([PAGES, 0]);
  const [{ message }] = findings(bench);
  expect(message).toMatch(/0x1000 to|0x1000 \(did 5\), used by device/);
  expect(message).toMatch(/iotlb_inv_dsc for 0x0 .*ends before the entry/);
  expect(message).toContain('an IOTLB invalidation (DID 5, ADDR 0x1000, AM 0)');
});

describe('hoarding caches prefetch', () => {
  test.each(['legacy', 'first'])('the neighbours of a %s page, if no flag must be set', (kind) => {
    const { bench, table } = used(kind, {}, 'hoard');
    const leaves = [0x9000, 0xa000, 0xb000].map(
      (iova, index) => bench.map(table, iova, index < 2 ? 0x5027 : 0x5007)[3],
    );
    bench.read(0x9000);
    expect(bench.get(leaves[2])).toBe(0x5007n);
    for (const leaf of leaves) bench.put(leaf, 0);
    expect([bench.read(0xa000), bench.read(0xb000)]).toEqual([0x5000, kind === 'first' ? 'fault 0x71' : 0x5000]);
  });

  test('an entry whose invalidation came too early', () => {
    const { bench, entry } = used('legacy', {}, 'hoard');
    bench.submit([CONTEXT]);
    bench.put(entry, 0);
    expect(bench.read(0x1000)).toBe(0x5000);
  });
});

describe('injected faults', () => {
  const struck = (kind) => {
    const { bench } = used('legacy', {}, 'off');
    bench.injector.arm({ kind, target: 'vtd', after: 0, oneIn: 1, count: 1, delay: 500 });
    return bench;
  };

  test('a command error stops the queue until it is cleared', () => {
    const bench = struck('command-error');
    expect([bench.submit([DOMAIN]), bench.read32(0x34)]).toEqual([false, 0x10]);
    bench.write32(0x34, 0x10);
    expect([bench.get(bench.status), findings(bench)]).toEqual([1n, []]);
  });

  test('a slow invalidation completes late, and a lost one times out', () => {
    const slow = struck('slow-invalidation');
    expect(slow.submit([DOMAIN])).toBe(false);
    slow.board.clock.advance(500);
    expect(slow.get(slow.status)).toBe(1n);
    const lost = struck('lost-invalidation');
    lost.submit([DEVICE]);
    lost.board.clock.step();
    expect([lost.get(lost.status), lost.read32(0x34)]).toEqual([0n, 0x40]);
  });

  test('a walk aborts once, and the fault records overflow early', () => {
    const aborting = struck('walk-abort');
    expect([aborting.read(0x1000), aborting.read(0x1000)]).toEqual(['fault 0x08', 0x5000]);
    const overflowing = struck('queue-overflow');
    expect([overflowing.read(0), overflowing.read(0)]).toEqual(['fault 0x06', 'unrecorded']);
  });
});
