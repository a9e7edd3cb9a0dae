import { Subject } from 'rxjs';
import { expect, test } from 'vitest';
import { KernelLog } from './kernel-log.js';

function logOf(...lines: [level: number, text: string][]) {
  const log = new KernelLog();
  lines.forEach(([level, text], index) => log.add(`${level},${index},1000,-;${text}`));
  return log;
}

const SMMU = 'arm-smmu-v3 24000000.iommu:';

test.each([
  [4, 'WARNING: CPU: 0 PID: 1 at drivers/iommu/iommu.c:1 f+0x0/0x4', true, true],
  [3, 'BUG: KASAN: use-after-free in f', true, true],
  [3, `${SMMU} CMD_SYNC timeout at 0x00000001`, false, true],
  [4, `${SMMU} unexpected global error reported`, false, true],
  [6, `${SMMU} event 0x10 received:`, false, true],
  [3, 'nvme 0000:00:01.0: probe failed', false, true],
  [3, 'DMAR: DRHD: handling fault status reg 2', false, true],
  [6, `${SMMU} ias 48-bit, oas 48-bit`, false, false],
  [3, 'i8042: No controller found', false, false],
  [4, 'iommulab_test: loading out-of-tree module taints kernel.', false, false],
  [12, 'WARNING: written by a program', false, false],
])('level %i, "%s"', (level, text, failsScript, failsTest) => {
  expect(logOf([level, text]).takeProblems('splats').length > 0).toBe(failsScript);
  expect(logOf([level, text]).takeProblems('drivers').length > 0).toBe(failsTest);
});

test('a claim covers one line, and an allowance lasts for one verdict', () => {
  const log = logOf([3, `${SMMU} bad`], [3, `${SMMU} bad`], [3, `${SMMU} worse`]);
  expect(log.claim((text) => text.endsWith('bad'))).toBe(`${SMMU} bad`);
  log.allow(/worse/);
  expect(log.takeProblems('drivers')[0].text).toContain('bad');
  log.add(`3,9,0,-;${SMMU} worse`);
  expect(log.takeProblems('drivers')[0].text).toContain('worse');
  expect(log.takeProblems('drivers')).toEqual([]);
});

test.each([
  `${SMMU} \\x090x0000000004560000`,
  'DMAR: [DMA Write NO_PASID] Request device [00:01.0] fault addr 0x4560000 [fault reason 0x05] PTE Write access is not set',
  'mtk-iommu 20205000.iommu: fault type=0x5 iova=0x4560000 pa=0x0 master=0x0(larb=0 port=0) layer=1 write',
  'omap-iommu 20d01000.mmu: 20d01000.mmu: errs:0x00000002 da:0x04560000 pgd:0x1 *pgd:px00000000',
])('a fault is known by its address: %s', (text) => {
  const log = logOf([3, text]);
  expect(log.claimFault(0x560000n)).toBeUndefined();
  expect(log.claimFault(0x4560000n)).toBeDefined();
  expect(log.claimFault(0x4560000n)).toBeUndefined();
  expect(log.takeProblems('drivers')).toEqual([]);
});

test('a late report of an expected fault does not fail the next test, but a new fault does', () => {
  const [log, faults] = [new KernelLog(), new Subject()];
  const verdictOnReport = () => {
    log.add('3,0,1000,-;DMAR: DRHD: handling fault status reg 202');
    return log.takeProblems('drivers');
  };
  log.follow(faults);
  log.claimFault(0x1000n);
  faults.next({});
  expect(log.takeProblems('drivers')).toEqual([]);
  expect(verdictOnReport()).toEqual([]);
  faults.next({});
  expect(verdictOnReport()[0].text).toContain('handling fault status');
});
