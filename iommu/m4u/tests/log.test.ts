import { expect, test } from 'vitest';
import { decodeLog } from '../log/decoder.js';

const decode = (...lines: string[]) => decodeLog(lines);
const fieldsOf = ({ steps }) => Object.fromEntries(steps.map(({ name, fields }) => [name, fields]));

test('a report of Linux 6 gives the master, the page and the level', () => {
  const [fault, ...rest] = decode(
    'usb 1-1: new device',
    'mtk-iommu 1401d000.m4u: fault type=0x280 iova=0x1fe345000 pa=0x0 master=0x50c(larb=4 port=3) layer=1 write',
  );
  expect([fault, rest]).toMatchObject([{ iommu: 'm4u', line: 2, fault: 'translation' }, []]);
  expect(fault.summary).toBe('Port 3 of larb 4 wrote to the page at 0x1fe345000, and the walk ended at level 2.');
  expect(fieldsOf(fault)).toMatchObject({
    FAULT_ST1: { translation: '1', multiHit: '0', invalidAddress: '1' },
    FAULT_VA: { page: '0x1fe345000', write: '1', layer: '1 (level 2)' },
    INT_ID: { larb: '4', port: '3' },
  });
  expect(fault.steps.map(({ note }) => note).join('\n')).toMatch(/MMU1.*level 1 index 0x1fe3; level 2 index 0x45/s);
});

test('the flags that an MT8173 prints within the address are taken out', () => {
  const [fault] = decode('mtk-iommu 10205000.iommu: fault type=0x5 iova=0x84500002 pa=0x0 larb=1 port=7 layer=0 write');
  expect(fault.summary).toBe('Port 7 of larb 1 wrote to the page at 0x84500000, and the walk ended at level 1.');
  expect(fault.meaning).toContain('whole MiB');
});

test.each([
  ['0x2', 'multiHit'],
  ['0x4', 'invalidAddress'],
  ['0x200', 'invalidAddress'],
  ['0x8', 'entryReplacement'],
  ['0x800', 'tlbMiss'],
  ['0x20', 'missFifo'],
  ['0x2000', 'prefetchFifo'],
  ['0x90', 'tlbMiss'],
  ['0x0', 'unknown'],
])('type %s is %s', (type, fault) => {
  expect(decode(`fault type=${type} iova=0x1000 pa=0x0 larb=0 port=0 layer=0 read`)).toMatchObject([{ fault }]);
});

test('the first generation has other bits, and no direction', () => {
  expect(decode('mtk-iommu-v1 10205000.mmsys_iommu: fault type=0x10 iova=0x7000 pa=0x0 larb=2 port=1')).toMatchObject([
    { fault: 'tableWalk', summary: 'Port 1 of larb 2 accessed the page at 0x7000.' },
  ]);
});

test("MediaTek's own forms, and a wrapped line, are read", () => {
  const faults = decode(
    '[M4U] fault: port=DISP_RDMA1, mva=0x2340000, pa=0x0, layer=1, wr=0, 0x14',
    'mtk-iommu 1e802000.iommu: base:0x4000 fault type=0x5 iova=0x9000 pa=0x0 layer=1 read',
    'mtk-iommu 10205000.iommu: fault type=0x5',
    'iova=0x5003 pa=0x0 larb=3 port=2',
    '  layer=1 write',
  );
  expect(faults.map(({ line, fault, summary }) => [line, fault, summary.split(',')[0]])).toEqual([
    [1, 'translation', 'Port DISP_RDMA1 read the page at 0x2340000'],
    [2, 'translation', 'A master read the page at 0x9000'],
    [3, 'translation', 'Port 2 of larb 3 wrote to the page at 0x5000'],
  ]);
});

test('what only looks like a report is passed over', () => {
  const lines = ['"fault type=0x%x iova=0x%llx', 'fault type=0x5', 'x', `fault type=0x5 iova=0x${'f'.repeat(40)}`];
  expect(decode(...lines)).toEqual([]);
});
