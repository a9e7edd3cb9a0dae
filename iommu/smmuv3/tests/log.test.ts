import fc from 'fast-check';
import { expect, test } from 'vitest';
import { hex } from '../../../devices/core/bits.js';
import { decodeLog } from '../log/decoder.js';
import { Bench, DATA, S2_RO } from './bench.js';

const from = (device, ...lines) => lines.map((line) => `arm-smmu-v3 ${device}: ${line}`);
const smmu = (...lines) => from('2b400000.iommu', ...lines);
const record = (...values) => [
  `event ${hex(values[0] & 0xffn, 2)} received:`,
  ...values.map((value) => `\t${hex(value, 16)}`),
];
const WRITE = record(0x0000_0300_0000_0010n, 0x0000_0200_0000_0000n, 0xfedc_b040n, 0n);
const DECODED = [
  'event: F_TRANSLATION client: 0000:03:00.0 sid: 0x300 ssid: 0x0 iova: 0xfedcb040 ipa: 0x0',
  'unpriv data write s1 "Input address caused fault" stag: 0x0',
];
const FIELDS = { StreamID: '0x300', RnW: '0', PnU: '0', S2: '0', CLASS: 'IN', InputAddr: '0xfedcb040', Stall: '0' };
const faults = (lines) => decodeLog(lines).map(({ line, fault }) => `${line} ${fault}`);

test.each([
  ['doublewords alone', smmu(...WRITE)],
  ['doublewords and decoded lines', smmu(...WRITE, ...DECODED)],
  ['decoded lines alone', smmu(...DECODED)],
  ['no heading', smmu(...WRITE.slice(1), ...DECODED)],
  ['no prefixes', WRITE],
  ['four numbers on a line', [WRITE.slice(1).join(' ')]],
  ['tabs as syslog writes them', smmu(...WRITE).map((line) => line.replace('\t', '#011'))],
  ['a doubleword lost', smmu(...WRITE.toSpliced(2, 1), ...DECODED)],
  ['the first doubleword lost', smmu(...WRITE.toSpliced(1, 1), ...DECODED)],
  ['lines that mail has wrapped', smmu(...DECODED).flatMap((line) => line.split(/ (?=0000:03|caused)/))],
  ['other lines between', smmu(...WRITE, ...DECODED).flatMap((line) => [line, 'nvme nvme0: resetting controller'])],
])('an event is decoded from %s', (_, lines) => {
  expect(decodeLog(lines)).toMatchObject([
    { iommu: 'smmuv3', line: 1, fault: 'F_TRANSLATION', section: 'SMMUv3 §7.3.13', steps: [{ fields: FIELDS }] },
  ]);
});

test('the summary says who did what, and where', () => {
  expect(decodeLog(smmu(...WRITE, ...DECODED))[0].summary).toBe(
    '2b400000.iommu reported F_TRANSLATION at stage 1 for a write by 0000:03:00.0 (StreamID 0x300) at 0xfedcb040.',
  );
  const [nested] = decodeLog([
    'event: F_PERMISSION client: (unassigned sid) sid: 0x7 ssid: 0x21 iova: 0xffff800000001000 ipa: 0x80004000',
    'priv data read s2 "Stage 1 translation table fetch" ttd_write stall stag: 0x1c',
  ]);
  expect(nested.summary).toMatch(/stage 2 for a privileged read by StreamID 0x7, SubstreamID 0x21 at 0xffff80.*IPA/);
  expect(nested.steps[0].fields).toMatchObject({ CLASS: 'TT', TTRnW: '0', Stall: '1', STAG: '0x1c' });
  expect(nested.meaning).toMatch(/address of a stage 1 table.*CMD_RESUME/);
});

test("the model's own record comes back as the access that caused it", () => {
  const bench = new Bench().start();
  bench.stage2().tables.map(0x7000, DATA, S2_RO);
  bench.dma(0x7010, { write: true });
  expect(decodeLog(record(...bench.events()[0]))[0].summary).toBe(
    'The SMMU reported F_PERMISSION at stage 2 for a write by StreamID 0x8 at 0x7010 (IPA 0x7000).',
  );
});

test('the records of two SMMUs may interleave, and one may be cut short', () => {
  const other = from('arm-smmu-v3.1.auto', ...record(0x0000_0011_0000_0003n, 0n, 0n, 0x8000_0440n));
  const [first, second] = decodeLog(smmu(...WRITE).flatMap((line, index) => [line, other[index]]));
  expect([first.steps[0].fields, second.steps[0].fields]).toMatchObject([FIELDS, { FetchAddr: '0x80000440' }]);
  const [cut, whole] = decodeLog(smmu(...WRITE.slice(0, 3), '0x00000000fe', ...WRITE));
  expect(cut.steps[0].note).toMatch(/^the log is cut short, and lacks InputAddr, IPA; .* is 03:00.0$/);
  expect(whole.line).toBe(5);
  expect(faults(smmu(WRITE[0], ...DECODED, ...DECODED))).toEqual(['1 F_TRANSLATION', '4 F_TRANSLATION']);
});

test('events that Linux or the model has no name for are named', () => {
  const unknown = 'event: UNKNOWN client: 0000:00:01.0 sid: 0x0 ssid: 0x0';
  const lines = [0x07n, 0x25n, 0xe1n, 0x77n].flatMap((type) => [...record(type, 0n, 0n, 0n), unknown]);
  const names = ['1 F_TRANSL_FORBIDDEN', '7 F_VMS_FETCH', '13 IMPDEF_EVENT', '19 reserved event', '25 unnamed event'];
  expect(faults(smmu(...lines, unknown))).toEqual(names);
});

test('a command error has its register and its command, also in the middle of an event', () => {
  const error = [
    'unexpected global error reported (0x00000001), this could be serious',
    'CMDQ error (cons 0x0100002a): Illegal command',
    'skipping command in error state:',
    '\t0x0005000000000012',
    '\t0x0000000000001401',
  ];
  const [event, global, command] = decodeLog(smmu(...WRITE.toSpliced(2, 0, ...error)));
  expect([event.steps[0].fields, global.fault]).toMatchObject([FIELDS, 'CMDQ_ERR']);
  expect(command).toMatchObject({
    summary: 'The command queue stopped at index 0x2a with CERROR_ILL. The driver skipped CMD_TLBI_NH_VA.',
    steps: [{ fields: { ERR: 'CERROR_ILL' } }, { fields: { ASID: '5', TG: '4K', Leaf: '1' } }],
  });
});

test.each([
  ['CMDQ error (cons 0x03000100): Unknown', 'CERROR_ATC_INV_SYNC'],
  ['CMDQ error (cons 0x02000000): Abort on command fetch', 'CERROR_ABT'],
  ['unexpected global error reported (0x00000104), this could be serious', 'EVENTQ_ABT_ERR, SFM_ERR'],
  ['CMD_SYNC timeout at 0x00000041 [hwprod 0x00000042, hwcons 0x00000040]', 'CMD_SYNC timeout'],
  ['CMD_SYNC timeout', 'CMD_SYNC timeout'],
  ['CMDQ timeout', 'CMDQ timeout'],
  ['EVTQ overflow detected -- events lost', 'EVENTQ overflow'],
  ['PRIQ overflow detected -- requests lost', 'PRIQ overflow'],
  ['\tsid 0x00000100.0x00002: [17L] unprivileged RW access at iova 0x0000000000004000', 'page request'],
])('"%s" is %s', (line, fault) => {
  expect(faults(smmu(line))).toEqual([`1 ${fault}`]);
});

test("other drivers' lines are left alone", () => {
  const lines = ['hns3 0000:7d:00.0: CMDQ timeout', 'usb 1-1: event 0x10 received', ...WRITE.slice(3)];
  expect(decodeLog([...lines, ...smmu('ias 48-bit, oas 48-bit (features 0x001c1eaf)')])).toEqual([]);
});

test('no damage to a log makes it throw, or puts what is not a value into its words', () => {
  const lines = smmu(...WRITE, ...DECODED, 'CMDQ error (cons 0x0100002a)', 'skipping command in error state:');
  const cut = fc.tuple(fc.constantFrom(...lines), fc.nat(200), fc.nat(400)).map(([line, from, length]) => {
    return line.slice(from > 60 ? 0 : from, length);
  });
  const property = fc.property(fc.array(cut, { maxLength: 30 }), (log) => {
    expect(JSON.stringify(decodeLog(log))).not.toMatch(/undefined|NaN|false|null/);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});
