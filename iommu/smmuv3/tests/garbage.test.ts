import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Random } from '../../../devices/core/random.js';
import { CACHE_MODES } from '../../common/cache.js';
import { at, Bench, DATA, RAM, REG, S1_RW, S2_RW, SID } from './bench.js';

const OPCODES = [1, 2, 3, 4, 5, 6, 16, 17, 18, 19, 32, 33, 34, 35, 40, 42, 48, 64, 65, 68, 69, 70];
const PROPERTIES = [{}, { oas: 52, vas: 52, bbml: 1 }, { preset: 'hisilicon' }, { stall: 'forced' }, { stage1: false }];

/** Pure noise stops at the first check, so this starts from working tables, and damages them as it goes. */
function abuse(seed, properties, mode) {
  const random = new Random(seed);
  const wide = () => at(random.uint32(), 32) | at(random.uint32());
  const sparse = () => wide() & wide() & wide();
  const bench = new Bench(properties, mode, true).start();
  bench.board.trace.events.subscribe(() => undefined);
  const { map, s1, s2, cd, ste } = bench.nested();
  bench.change(cd, at(random.below(8), 42));
  const words = [0, 1, 2, 3].flatMap((i) => [cd + 8 * i, ste + 8 * i]);
  for (const page of [0, 0x1000, 0x20_0000]) words.push(map(page, page, S1_RW), s2.map(page, DATA, S2_RW));
  words.push(s1.root, s2.root, s1.slot(0, 2), s2.slot(0, 2), s2.slot(cd));
  for (const [sid, config] of [0xbn, 0xdn].entries()) {
    words.push(bench.ste(sid, at(2, 59) | at(cd) | config, at(1, 28) | 2n, ...s2.stage2(2)));
  }
  const origin = () => ({
    streamId: random.pick([SID, SID, 0, 1, random.uint32()]),
    pasid: random.pick([-1, -1, -1, 1, random.below(2 ** 20)]),
    write: random.below(2) === 0,
    privileged: random.below(2) === 0,
    execute: random.below(4) === 0,
  });
  const address = () => random.pick([0n, 0x1000n, 0x20_0000n, sparse(), wide()]) & ~3n;
  const message = () => ({ ...origin(), device: 'device', requester: 0, page: Number(address() >> 12n) });
  const access = () => {
    const { streamId, ...flags } = origin();
    bench.dma(address(), { ...flags, sid: streamId, translated: random.below(8) === 0 });
  };
  const actions = [
    access,
    access,
    access,
    () => bench.smmu.requestTranslation(message()),
    () => bench.smmu.requestPage({ ...message(), read: true, last: random.below(2) === 0, group: random.below(512) }),
    () => {
      const word = random.pick(words);
      bench.poke(word, bench.peek(word) ^ at(1, random.below(64)));
    },
    () =>
      random.below(4) || bench.poke(random.pick(words), random.pick([wide(), at(RAM + random.below(2 ** 17)) | 3n])),
    () => {
      const fields = random.pick([sparse(), at(SID, 32), wide()]) & ~0x4ffn;
      bench.run([fields | at(random.pick(OPCODES)), random.pick([sparse(), wide(), 31n])]);
      if (bench.commandError) bench.set('CMDQ_PROD', bench.get('CMDQ_CONS') & 0xfffff);
      bench.set('GERRORN', bench.get('GERROR'));
    },
    () => {
      if (random.below(6) > 0) return;
      const offset = random.pick([...Object.values(REG), random.below(0x100), random.below(0x20000)]);
      if (random.below(4) === 0) bench.smmu.registers.write64(offset, wide());
      else bench.smmu.registers.write(offset, random.pick([1, 2, 4, 4]), random.uint32());
      bench.smmu.registers.read64(offset);
    },
    () => bench.board.clock.advance(random.below(2e7)),
    () => random.below(8) || bench.sanitizer.review('checkpoint'),
    () => (bench.answer = random.pick(['done', 'unanswered', 'unsupported'])),
  ];
  for (let step = 0; step < 150; step++) random.pick(actions)();
  return bench;
}

test('random register writes, commands and tables never throw or hang, and a reset brings the SMMU back', () => {
  const seen = new Set();
  const property = fc.property(
    fc.nat(),
    fc.constantFrom(...PROPERTIES),
    fc.constantFrom(...CACHE_MODES),
    (...input) => {
      const bench = abuse(...input);
      for (const [name, count] of Object.entries(bench.smmu.counters())) if (count > 0) seen.add(name);
      bench.smmu.reset();
      bench.start().ste(SID, 0x9n, 0n);
      bench.run([0x04n, 31n]);
      expect([bench.commandError, bench.dma(DATA)]).toEqual([0, DATA]);
    },
  );
  fc.assert(property, { seed: 1, numRuns: Number(process.env.IOMMULAB_RUNS ?? 120) });
  const reached = ['nested', 'stalls', 'C_BAD_CD', 'F_WALK_EABT', 'F_PERMISSION', 'CMDQ_ERR', 'atcTimeouts'];
  expect(reached.filter((name) => !seen.has(name))).toEqual([]);
});
