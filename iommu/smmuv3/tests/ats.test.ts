import { describe, expect, test } from 'vitest';
import { at, Bench, DATA, NOWHERE, S1_RO, S1_RW, S2_RO, S2_RW, SID, SYNC, Tables } from './bench.js';

const FULL = at(1, 28);
const SPLIT = at(2, 28);
const DBM = at(1, 51);
const ORIGIN = { device: 'device', requester: SID, streamId: SID, pasid: -1, privileged: false, execute: false };

function ask(bench, address, request = {}) {
  const answer = bench.smmu.requestTranslation({ ...ORIGIN, page: address / 4096, write: true, ...request });
  if (typeof answer === 'string') return answer;
  const rights = `${answer.read ? 'r' : '-'}${answer.write ? 'w' : '-'}${answer.execute ? 'x' : '-'}`;
  return rights === '---' ? rights : [rights, answer.page * 4096, answer.pages];
}

function withAts(properties = {}, changes = {}) {
  const bench = new Bench(properties).start(changes);
  const stream = bench.stage1();
  bench.change(stream.ste + 8, FULL);
  return { bench, ...stream };
}

describe('translation requests', () => {
  test('grant what the tables allow, at the size of the leaf, and record no fault', () => {
    const { bench, tables } = withAts();
    tables.map(0x1000, DATA, S1_RW);
    tables.map(0x2000, DATA, S1_RO);
    tables.map(0x3000, DATA, 0xf00n);
    tables.map(0x4000, DATA, S1_RW & ~0x400n);
    tables.map(0x20_0000, DATA, S1_RW, 2);
    expect([0, 0x1000, 0x2000, 0x3000, 0x4000, 0x20_5000].map((address) => ask(bench, address))).toEqual([
      '---',
      ['rw-', DATA, 1],
      ['r--', DATA, 1],
      '---',
      '---',
      ['rw-', DATA, 512],
    ]);
    expect(bench.events()).toEqual([]);
  });

  test('privilege and execution need a PASID', () => {
    const bench = new Bench().start();
    const tables = new Tables(bench);
    const cds = bench.poke(bench.allocate(128) + 64, ...tables.cd()) - 64;
    bench.ste(SID, at(1, 59) | at(cds) | 0xbn, FULL | 1n);
    tables.map(0, DATA, 0xf00n);
    expect(ask(bench, 0, { pasid: 1, privileged: true, execute: true })).toEqual(['rwx', DATA, 1]);
    expect(ask(bench, 0, { pasid: 1, execute: true })).toBe('---');
    expect(ask(bench, 0x5000, { execute: true })).toEqual(['rw-', 0x5000, 1]);
  });

  test('only a request to write makes a page dirty', () => {
    const { bench, tables, cd } = withAts();
    bench.change(cd, at(3, 42));
    const slot = tables.map(0, DATA, (S1_RO | DBM) & ~0x400n);
    expect([ask(bench, 0, { write: false })[0], bench.peek(slot) & 0x480n]).toEqual(['r--', 0x480n]);
    expect([ask(bench, 0)[0], bench.peek(slot) & 0x480n]).toEqual(['rw-', 0x400n]);
  });

  test('a read-only first stage leaves the second clean', () => {
    const bench = new Bench().start();
    const { map, s2, ste } = bench.nested();
    bench.change(ste + 8, FULL);
    bench.change(ste + 16, at(3, 55));
    map(0, 0, S1_RO);
    const slot = s2.map(0, DATA, S2_RO | DBM, 2);
    expect([ask(bench, 0), bench.peek(slot) & 0x80n]).toEqual([['r--', DATA, 1], 0n]);
  });

  test('are unsupported where ATS is off, with F_BAD_ATS_TREQ unless the stream aborts', () => {
    const bench = new Bench().start();
    bench.stage1();
    bench.ste(1, 0x9n, FULL);
    bench.ste(2, 0x1n, FULL);
    const prefixed = { streamId: 1, pasid: 3, privileged: true, execute: true, write: false };
    for (const request of [{}, prefixed, { streamId: 2 }])
      expect(ask(bench, 0x5000, request)).toBe('unsupported-request');
    bench.set('CR0', 0x1e);
    expect(ask(bench, 0, { streamId: 2 })).toBe('unsupported-request');
    expect(bench.events()).toEqual([
      [0x8_0000_0005n, 0xc000_0001n, 0x5000n, 0n],
      [0x1_0000_3805n, 0xb000_0001n, 0x5000n, 0n],
      [0x2_0000_0005n, 0xc000_0001n, 0n, 0n],
    ]);
  });

  test('meet a configuration error or an external abort with Completer Abort, in silence', () => {
    const { bench, tables } = withAts();
    bench.poke(tables.root, at(NOWHERE) | 3n);
    for (const request of [{}, { pasid: 1 }, { streamId: 1 }, { streamId: 256 }])
      expect(ask(bench, 0, request)).toBe('completer-abort');
    expect(bench.events()).toEqual([]);
  });
});

describe('translated transactions', () => {
  const translated = true;

  test('pass only for streams with ATS while ATSCHK is set', () => {
    const { bench } = withAts();
    bench.stage1(undefined, { sid: 1 });
    bench.ste(2, 0x9n, FULL);
    bench.ste(3, 0x1n);
    expect([SID, 1, 2, 3, 4, 256].map((sid) => bench.eventOf(DATA, { sid, translated }))).toEqual([
      0, 7, 7, -1, -1, -1,
    ]);
    expect(bench.eventOf(2 ** 48, { translated })).toBe(-1);
    bench.dma(DATA + 4, { sid: 1, translated, pasid: 5 });
    expect(bench.events()).toEqual([[0x1_0000_0007n, 0x8_0000_0000n, at(DATA + 4), 0n]]);
  });

  test('all pass without ATSCHK, and none without SMMUEN or without ATS', () => {
    expect(new Bench().start({ CR0: 0x0d }).eventOf(DATA, { translated })).toBe(0);
    expect(new Bench().start({ CR0: 0x0c }).eventOf(DATA, { translated })).toBe(7);
    expect(new Bench({ ats: false }).start().eventOf(DATA, { translated })).toBe(1);
  });

  test('split-stage ATS hands out IPAs, and translates them at stage 2', () => {
    const bench = new Bench().start();
    const { map, s2, ste } = bench.nested();
    bench.change(ste + 8, SPLIT);
    map(0, 0x7000, S1_RW);
    s2.map(0x7000, DATA, S2_RO);
    expect([ask(bench, 0), bench.dma(0x7004, { translated })]).toEqual([['r--', 0x7000, 1], DATA + 4]);
    bench.dma(0x7004, { translated, write: true });
    expect(bench.events()).toEqual([[0x8_0000_0013n, 0x280_0000_0000n, 0x7004n, 0x7000n]]);
    s2.map(0x7000, DATA, S2_RW);
    bench.set('CR0', 0x0f);
    expect(ask(bench, 0)).toBe('unsupported-request');
  });
});

describe('CMD_ATC_INV', () => {
  test('sends an aligned span, with Global only beside a PASID, and nothing while SMMUEN is clear', () => {
    const { bench } = withAts();
    bench.run([0x8_0000_5240n, 0x1234_7002n], [0x9_0000_5a40n, 52n]);
    bench.set('CR0', 0x1e);
    bench.run([0x8_0000_0040n, 0n]);
    expect(bench.invalidations).toEqual([
      { streamId: 8, pasid: -1, global: false, page: 0x12344, pages: 4 },
      { streamId: 9, pasid: 5, global: true, page: 0, pages: 2 ** 52 },
    ]);
  });

  test('an unanswered one holds the next CMD_SYNC, which then fails once', () => {
    const { bench } = withAts({ atcTimeout: 5000 });
    bench.answer = 'unanswered';
    const first = bench.get('CMDQ_PROD');
    bench.submit([0x8_0000_0040n, 0n], [0x1046n, 0n], SYNC);
    bench.board.clock.advance(4999);
    expect(bench.get('CMDQ_CONS')).toBe(first + 1);
    bench.board.clock.advance(1);
    expect([bench.get('CMDQ_CONS'), bench.interrupts]).toEqual([0x300_0001 + first, ['gerror']]);
    bench.set('GERRORN', 1);
    expect([bench.get('CMDQ_CONS'), bench.interrupts]).toEqual([first + 3, ['gerror', 'cmdq-sync']]);
  });

  test('Unsupported Request completes it', () => {
    const { bench } = withAts();
    bench.answer = 'unsupported';
    bench.run([0x8_0000_0040n, 0n]);
    expect(bench.get('CMDQ_CONS')).toBe(bench.get('CMDQ_PROD'));
  });
});

describe('page requests', () => {
  const request = (bench, fields = {}) =>
    bench.smmu.requestPage({ ...ORIGIN, page: 0x12345, read: true, write: false, last: true, group: 7, ...fields });
  const responses = (bench) => bench.responses.splice(0).map(({ pasid, group, code }) => [pasid, group, code]);

  test('are queued with their fields, and answered by command', () => {
    const { bench } = withAts();
    request(bench, { last: false, privileged: true });
    request(bench, { pasid: 0xabcde, write: true, execute: true, privileged: true, group: 0x1ff });
    expect(bench.interrupts).toEqual(['priq']);
    expect(bench.pageRequests()).toEqual([
      [0x1000_0000_0000_0008n, 0x1234_5007n],
      [0xfc0a_bcde_0000_0008n, 0x1234_51ffn],
    ]);
    bench.run([0x8_0000_0041n, 0x2007n], [0x8_0000_5841n, 0x1008n], [0x8_0000_0041n, 0x0009n]);
    expect(responses(bench)).toEqual([
      [-1, 7, 'success'],
      [5, 8, 'invalid'],
      [-1, 9, 'failure'],
    ]);
  });

  test('with LO, only the last of a group interrupts', () => {
    const { bench } = withAts({}, { PRIQ_IRQ_CFG2: 0x8000_0000 });
    expect([false, true, true].map((last) => (request(bench, { last }), bench.interrupts.length))).toEqual([0, 1, 2]);
  });

  test('an overflow answers for software until it is acknowledged', () => {
    const bench = new Bench();
    bench.start({ PRIQ_BASE: bench.priq });
    bench.ste(SID, 0x9n);
    bench.ste(1, 0x9n, at(1, 18));
    request(bench);
    request(bench, { last: false });
    request(bench, { pasid: 5, read: false });
    expect([bench.get('PRIQ_PROD'), responses(bench)]).toEqual([0x8000_0001, []]);
    bench.set('PRIQ_CONS', 1);
    for (const fields of [{ streamId: 2 }, { pasid: 5 }, { pasid: 5, streamId: 1 }, { pasid: 5, streamId: 2 }])
      request(bench, fields);
    expect(responses(bench)).toEqual([
      [-1, 7, 'success'],
      [-1, 7, 'success'],
      [5, 7, 'success'],
      [-1, 7, 'failure'],
    ]);
    bench.set('PRIQ_CONS', 0x8000_0001);
    request(bench);
    expect(bench.get('PRIQ_PROD')).toBe(0x8000_0000);
  });

  test.each([
    ['without PRIQEN', { CR0: 0x1d }, 0],
    ['without SMMUEN', { CR0: 0x1e }, 0],
    ['when the queue aborts', { PRIQ_BASE: NOWHERE }, 8],
  ])('fail %s', (_, changes, gerror) => {
    const { bench } = withAts({}, changes);
    request(bench, { pasid: 5 });
    expect([responses(bench), bench.get('GERROR'), bench.get('PRIQ_PROD')]).toEqual([[[-1, 7, 'failure']], gerror, 0]);
  });
});
