import { expect, test } from 'vitest';
import { CONDITIONS } from '../layouts/faults.js';
import { decodeLog } from '../log/decoder.js';

const decode = (text: string) => decodeLog(text.split('\n').map((line) => line.trim()));
const REQUEST = 'DMAR: [DMA Read NO_PASID] Request device [3a:11.2] fault addr 0x7c01000';

test.each([
  'DMAR:[DMA Read] Request device [3a:11.2] fault addr 7c01000 \nDMAR:[fault reason 12] non-zero reserved fields in PTE',
  'dmar: DMAR:[DMA Read] Request device [3a:11.2] fault addr 7c01000\nata1: link up\nDMAR:[fault reason 12] text',
  'DMAR: [DMA Read] Request device [3a:11.2] fault addr 7c01000 [fault reason 12] text',
  'DMAR: [DMA Read] Request device [3a:11.2] PASID ffffffff fault addr 7c01000 [fault reason 12] text',
  'DMAR: [DMA Read] Request device [3a:11.2] PASID ffffffff\nfault addr 7c01000 [fault\nreason 0ch] text',
  'DMAR: [DMA Read NO_PASID] Request device [0x3a:0x11.2] fault addr 0x7c01000 [fault reason 0x0c] text',
  'DMAR: [DMA Read NO_PASID] Request device [0000:3a:11.2] fault addr 0x7c01000 [fault reason 0x0c] text',
  '(XEN) [VT-D]DMAR:[DMA Read] Request device [0000:3a:11.2] fault addr 7c01000\n(XEN) [VT-D]DMAR: reason 0c - text',
  `${REQUEST} [fault reason 0x0c] text`,
])('one fault in each form: %s', (text) => {
  expect(decode(`usb 1-1: new device\n${text}`)).toMatchObject([
    {
      iommu: 'vtd',
      line: 2,
      fault: 'LSS.2',
      summary: 'A read by 3a:11.2 in the page at 0x7c01000 was refused with fault reason 0x0c.',
      steps: [{ fields: { SID: '0x3a8a', FI: '0x7c01000', FR: '0x0c' } }],
    },
  ]);
});

test.each([
  'DMAR: [DMA Write PASID 0x1f] Request device [6a:01.0] fault addr 0xffffffffff600000 [fault reason 0x71] SM: text',
  'DMAR: [DMA Write] Request device [6a:01.0] PASID 1f fault addr ffffffffff600000 [fault reason 113] SM: text',
])('a PASID and a 64-bit address: %s', (text) => {
  const summary = expect.stringContaining('write by 6a:01.0 with PASID 0x1f in the page at 0xffffffffff600000');
  expect(decode(text)).toMatchObject([{ fault: 'SFS.2', summary }]);
});

test.each([
  'INTR-REMAP: Request device [[f0:1f.0] fault index 2b\nINTR-REMAP:[fault reason 38] text',
  'DMAR: [INTR-REMAP] Request device [f0:1f.0] fault index 2b [fault reason 38] text',
  'DMAR: [INTR-REMAP] Request device [f0:1f.0] fault index 0x2b [fault reason 0x26] text',
])('a blocked interrupt: %s', (text) => {
  expect(decode(text)).toMatchObject([{ fault: 'IR.26', summary: expect.stringContaining('f0:1f.0 with index 0x2b') }]);
});

test('every reason has its own name and says where to look, and no other is lost', () => {
  const faultOf = (reason: number) => decode(`${REQUEST} [fault reason 0x${reason.toString(16)}]`)[0];
  for (const { code, reason } of Object.values(CONDITIONS)) {
    expect(faultOf(reason)).toMatchObject({ fault: code, meaning: expect.stringMatching(/^[A-Z].*\. [A-Z].{20,}\.$/) });
  }
  expect([0x5c, 0xff].map((reason) => faultOf(reason).fault)).toEqual(['reason 0x5c', 'reason 0xff']);
  expect(
    decode(`${REQUEST}\n${REQUEST} [fault reason 0x06]\nDMAR:[fault reason 05]`).map(({ fault }) => fault),
  ).toEqual(['unknown', 'LGN.3', 'LGN.2']);
});

test('a status goes with its record, and stands alone without one', () => {
  const status = 'DMAR: DRHD: handling fault status reg';
  expect(decode(`${status} 3\n${REQUEST} [fault reason 0x02]\n${status} 502`)).toMatchObject([
    { line: 2, fault: 'LCT.2', steps: [{ name: 'FSTS', fields: { PFO: '1' } }, { name: 'fault record' }] },
    { line: 3, fault: 'FSTS', meaning: expect.stringContaining('Record 5 holds a fault') },
  ]);
});

test('a legacy dump is decoded, and the entry that refuses is marked', () => {
  const [{ steps, meaning }] = decode(`${REQUEST} [fault reason 0x06] PTE Read access is not set
    DMAR: Dump dmar2 table entries for IOVA 0x7c01000
    DMAR: root entry: 0x0000000104a11001
    DMAR: context entry: hi 0x0000000000000901, low 0x0000000104a12001
    DMAR: pte level: 3, pte value: 0x0000000104a13003
    DMAR: pte level: 2, pte value: 0x0000000104a14003
    DMAR: pte level: 1, pte value: 0x0000000233445002`);
  expect(steps.slice(1)).toMatchObject([
    { name: 'root entry', fields: { CTP: '0x104a11000' } },
    { name: 'context entry', note: 'domain 9, 3 levels for 39-bit addresses' },
    { name: 'SS-PDPE' },
    { name: 'SS-PDE' },
    { name: 'SS-PTE', decisive: 'R', note: 'page of 4 KiB at 0x233445000, write-only' },
  ]);
  expect(meaning).not.toContain('The dump');
});

test("a scalable dump takes the device's half of the root entry, and shows when it contradicts the fault", () => {
  const [{ steps, meaning }] = decode(`${REQUEST} [fault reason 0x51] SM: Present bit in Directory Entry is clear
    DMAR: scalable mode root entry: hi 0x0000000200002001, low
    0x0000000200001001
    DMAR: context entry: hi 0x0000000000000000, low 0x0000000200004401
    DMAR: pasid dir entry: 0x0000000200008001
    DMAR: pasid table entry[0]: 0x0000000000000049
    DMAR: pasid table entry[1]: 0x0000000000800007
    DMAR: pasid table entry[2]: 0x0000000200009000
    DMAR: pte level: 4, pte value: 0x000000020000a027
    DMAR: PTE not present at level 3`);
  expect(steps.slice(1)).toMatchObject([
    { fields: { CTP: '0x200002000' } },
    { fields: { PDTS: '2' } },
    { name: 'PASID directory entry' },
    { fields: { PGTT: 'firstStage', DID: '7', FSPTPTR: '0x200009000' } },
    { name: 'FS-PML4E', fields: { A: '1' } },
    { name: 'FS-PDPE' },
  ]);
  expect(meaning).toContain('The dump does not show this');
});

test('errors of the queues come with their descriptors', () => {
  expect(
    decode(`DMAR: VT-d detected Invalidation Time-out Error: SID 4101
      DMAR: QI HEAD: Invalidation Wait qw0 = 0x200000025, qw1 = 0x10a2b3c04
      DMAR: DRHD: handling fault status reg 40
      DMAR: QI PRIOR: Device-TLB Invalidation qw0 = 0x410100000003, qw1 = 0x8000
      DMAR: VT-d detected Invalidation Queue Error: Reason 4
      DMAR: QI HEAD: IOTLB Invalidation qw0 = 0x30132, qw1 = 0x1000
      DMAR: VT-d detected invalid descriptor: low=e, high=0
      DMAR: dmar0: Invalid page request: 541010101 00007005`),
  ).toMatchObject([
    {
      fault: 'ITE',
      summary: expect.stringContaining('41:00.1'),
      steps: [
        { fields: { ITE: '1' } },
        { name: 'inv_wait_dsc' },
        { name: 'dev_tlb_inv_dsc', fields: { SID: '0x4101' } },
      ],
    },
    { fault: 'IQE', line: 5, steps: [{ name: 'iotlb_inv_dsc', reserved: [8] }] },
    { fault: 'IQE', steps: [{ name: 'descriptor of no known type' }] },
    { summary: '41:00.1 asked for the page at 0x7000 with PASID 0x5, and Linux refused.' },
  ]);
});

test('the messages of a boot are no faults', () => {
  expect(decode('DMAR: DRHD base: 0x000000fed90000 flags: 0x0\nDMAR: dmar0: Using Queued invalidation')).toEqual([]);
});
