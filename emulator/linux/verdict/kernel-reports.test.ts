import { expect, test } from 'vitest';
import { Checkers } from './checkers.js';
import { KernelLog } from './kernel-log.js';
import { reportsOnConsole } from './kernel-reports.js';
import { parseLeaks } from './leaks.js';
import { describeProblems } from './problem.js';

const RULE = '='.repeat(66);
const CUT = '------------[ cut here ]------------';
const END = '---[ end trace 0000000000000000 ]---';
const frames = (count) => Array.from({ length: count }, (_, index) => ` arm_smmu_step${index}+0x10/0x20`);
const X86_TRACE = ['Call Trace:', ' <TASK>', ...frames(3), 'RIP: 0033:0x401000', 'R10: 0 R11: 0', ' </TASK>'];
const warning = (message) => [CUT, message, 'WARNING: lib/x.c:1 at f+0x0/0x4, CPU#0: sh/1', ...X86_TRACE, END];

const REPORTS = {
  kasan: [
    RULE,
    'BUG: KASAN: slab-use-after-free in f+0x0/0x4',
    'Call trace:',
    ...frames(60),
    '',
    'Freed by task 1:',
    ...frames(9),
    RULE,
  ],
  ubsan: [CUT, 'UBSAN: shift-out-of-bounds in a.c:1:2', 'shift exponent 64', ...X86_TRACE, '---[ end trace ]---'],
  lockdep: [
    RULE.slice(12),
    'WARNING: possible circular locking dependency detected',
    '-> #1 (a){+.+.}:',
    ...frames(50),
    '',
    'stack backtrace:',
    ...X86_TRACE,
  ],
  'sleep-in-atomic': [
    'BUG: sleeping function called from invalid context at a.c:1',
    'in_atomic(): 1',
    'Call trace: ',
    ' f from g+0x1/0x2',
    'Exception stack(0x1 to 0x2)',
    '5fa0: 00000000',
  ],
  'debug-list': warning('list_del corruption, ffff->next is LIST_POISON1'),
  'debug-objects': warning('ODEBUG: free active (active state 0) object: ffff object type: timer_list'),
  'dma-debug': [
    ...warning('DMA-API: nvme 0000:00:01.0: device driver frees DMA memory with different size'),
    'DMA-API: Mapped at:',
    ...frames(2),
  ],
};

function logOf(lines) {
  const log = new KernelLog();
  for (const text of lines) log.add(`3,0,0,-;${text}`);
  return log;
}

test.each(Object.entries(REPORTS))('a report of %s is shown whole, and alone', (checker, lines) => {
  const problems = logOf(['before', ...lines, 'after', ' and more']).takeProblems('drivers');
  expect(problems).toMatchObject([{ kind: 'report', checker, text: lines.join('\n') }]);
});

test('reports that follow each other are parted, in the log and on the console', () => {
  const lines = Object.values(REPORTS).flat();
  const texts = Object.values(REPORTS).map((each) => each.join('\n'));
  expect(logOf(lines).takeProblems('splats')).toMatchObject(texts.map((text) => ({ text })));
  const shown = lines.map((line) => `[    1.500000][   T12] ${line}`).join('\n');
  expect(reportsOnConsole(shown)).toMatchObject(texts.map((text) => ({ text })));
});

test('on 32-bit Arm, the message follows the title and a frame may begin with its address', () => {
  const warned = [
    CUT,
    'WARNING: CPU: 0 PID: 1 at lib/x.c:1 f+0x0/0x4',
    'ODEBUG: free active',
    'Modules linked in:',
    END,
  ];
  const locked = ['WARNING: inconsistent lock state', 'Call trace: ', '[<c0>] (f) from [<c4>] (g+0x4/0x8)', ' r7:0'];
  expect(logOf([...warned, ...locked, 'after']).takeProblems('splats')).toMatchObject([
    { checker: 'debug-objects', title: `${warned[2]} ${warned[1]}` },
    { checker: 'lockdep', text: locked.join('\n') },
  ]);
});

test('a corrupted list that ends in a BUG() comes with its message', () => {
  const lines = ['list_del corruption, ffff->next is NULL', CUT, 'kernel BUG at lib/list_debug.c:1!', 'Oops: 0', END];
  expect(reportsOnConsole(lines.join('\n'))).toMatchObject([{ checker: 'debug-list', text: lines.join('\n') }]);
});

test('an oops is one report with the line before it', () => {
  const lines = ['BUG: kernel NULL pointer dereference, address: 0', 'Oops: 0000 [#1]', ...X86_TRACE, 'CR2: 0', END];
  expect(reportsOnConsole([...lines, 'RIP: again'].join('\n'))).toMatchObject([
    { title: lines[0], text: lines.join('\n') },
  ]);
});

test("a driver's complaint in the midst of a report is a problem of its own", () => {
  const complaint = 'arm-smmu-v3 24000000.iommu: CMD_SYNC timeout';
  expect(logOf(REPORTS.lockdep.toSpliced(-3, 0, complaint)).takeProblems('drivers')).toMatchObject([
    { kind: 'log', text: complaint },
    { kind: 'report', text: REPORTS.lockdep.join('\n') },
  ]);
});

test('the log knows when a report has yet to end', () => {
  expect([REPORTS.kasan, REPORTS.kasan.slice(0, -1)].map((lines) => logOf(lines).endsInReport)).toEqual([false, true]);
});

test.each(Object.entries(REPORTS))('a wide allowance or a claim does not swallow a report of %s', (_, lines) => {
  const log = logOf(lines);
  log.allow(/.*/, /WARNING|BUG|nvme|lock/);
  log.allowFaults();
  while (log.claim(() => true) !== undefined);
  expect(log.takeProblems('drivers')).toHaveLength(1);
});

test.each([
  [/KASAN: .* in f\b/, REPORTS.kasan],
  [/DMA-API: .*different size/, REPORTS['dma-debug']],
  [/lib\/x.c/, warning('something is odd')],
])('%s allows a report on purpose, with its backtrace', (pattern, lines) => {
  const log = logOf(lines);
  log.allow(pattern);
  expect(log.takeProblems('drivers')).toEqual([]);
});

test('of reports with one title, the first is shown', () => {
  const text = describeProblems(logOf([...REPORTS.kasan, ...REPORTS.kasan, ...REPORTS.ubsan]).takeProblems('splats'));
  expect(text.match(/KASAN|UBSAN|and 1 more like it/g)).toEqual(['KASAN', 'and 1 more like it', 'UBSAN']);
});

test("kmemleak's listing is parted by object", () => {
  const leak = (head) =>
    `unreferenced object ${head} (size 64):\n  comm "sh", pid 1\n  backtrace (crc 1):\n    f+0x1/0x2\n`;
  const leaks = parseLeaks(leak('0xa0') + leak('(percpu) 0xb0'));
  expect([...leaks.keys()]).toEqual(['0xa0', '0xb0']);
  expect(describeProblems([...leaks.values()])).toBe(
    `the kernel has leaked memory:\n${leak('0xa0')}(and 1 more like it)`,
  );
});

test('a kernel without a configuration shows its checkers by what it prints', () => {
  const checkers = new Checkers();
  expect(checkers.slowdown).toBe(1);
  checkers.see('kasan: KernelAddressSanitizer initialized\nDMA-API: debugging enabled by kernel config\n');
  checkers.see('DMA-API: debugging out of memory - disabling');
  expect([checkers.slowdown, checkers.isOn('kasan'), checkers.isOn('dma-debug')]).toEqual([5, true, false]);
  expect([checkers.takeSwitchedOff(), checkers.takeSwitchedOff()]).toEqual([['dma-debug'], []]);
});
