import { expect, test } from 'vitest';
import { decodeLog } from '../log/decoder.js';

const MMU = 'omap-iommu 40d01000.mmu: 40d01000.mmu:';
const decode = (...lines: string[]) => decodeLog(lines);

test('a fault at level 1, with the px that the driver prints', () => {
  const [fault] = decode('other', `${MMU} errs:0x00000002 da:0x9a345678 pgd:0x(ptrval) *pgd:px00000000`);
  expect(fault).toMatchObject({ iommu: 'omap', line: 2, fault: 'TRANSLATIONFAULT' });
  expect(fault.summary).toBe('The master behind 40d01000.mmu accessed 0x9a345678, and the walk ended at level 1.');
  expect(fault.steps).toMatchObject([
    { name: 'IRQSTATUS', fields: { TRANSLATIONFAULT: expect.stringMatching(/1$/) } },
    { name: 'FAULT_AD', fields: { address: '0x9a345678' } },
    { name: 'level 1', fields: { Type: 'invalid' }, note: 'index 0x9a3; invalid', decisive: 'Type' },
  ]);
});

test('both descriptors are decoded, and a valid one is pointed out', () => {
  const line = (pte) =>
    `${MMU} errs:0x00000002 da:0x00145000 pgd:0xc1a2b3c4 *pgd:0x8e001401 pte:0xc0ffee00 *pte:${pte}`;
  const [absent, present] = decode(line('0x00000000'), line('0x95550002'));
  expect(absent.steps.slice(2)).toMatchObject([
    { note: 'index 0x1; a level 2 table at 0x8e001400' },
    { note: 'index 0x45; invalid', decisive: 'Type' },
  ]);
  expect(present.steps[3].note).toBe('index 0x45; a small page of 4 KiB at 0x95550000');
  expect([absent, present].map(({ meaning }) => meaning.includes('was valid'))).toEqual([false, true]);
});

test.each([
  ['01', 'TLBMISS'],
  ['04', 'EMUMISS'],
  ['08', 'TABLEWALKFAULT'],
  ['10', 'MULTIHITFAULT'],
])('errs 0x%s is %s', (errs, fault) => {
  const [decoded] = decode(`${MMU} errs:0x000000${errs} da:0x00001000 pgd:0x  (null) *pgd:px80000002`);
  expect([decoded.fault, decoded.steps[0].decisive]).toEqual([fault, fault]);
});

test("remoteproc's notice and the driver's report are one fault, and a notice alone is one too", () => {
  const faults = decode(
    'omap-iommu 58882000.mmu: iommu fault: da 0xdead0 flags 0x0',
    'remoteproc remoteproc0: crash detected in 58820000.ipu: type mmufault',
    'omap-iommu 58882000.mmu: 58882000.mmu: errs:0x00000002 da:0x000dead0',
    'pgd:0x12345678 *pgd:px00000000',
    'omap-iommu 58882000.mmu: iommu fault: da 0x20 flags 0x0',
    'arm-smmu 15000000.iommu: iommu fault: da 0x30 flags 0x0',
    'usb: data:12345678 sda:12345678',
  );
  expect(faults.map(({ line, fault, steps }) => [line, fault, steps.length])).toEqual([
    [1, 'TRANSLATIONFAULT', 3],
    [5, 'unknown', 1],
  ]);
});

test('Linux 2.6 names the fault in words, on a line of its own', () => {
  const faults = decode(
    'omap-iommu omap-iommu.0: omap2_iommu_fault_isr:\tda:00a01000 table walk fault ',
    'omap-iommu omap-iommu.0: iommu_fault_handler: da:00a01000 pgd:cf100028 *pgd:8f200001 pte:cf200004 *pte:00000000',
  );
  expect(faults).toMatchObject([{ line: 1, fault: 'TABLEWALKFAULT', steps: { length: 4 } }]);
});
