import { afterAll, expect, test } from 'vitest';
import { temporaryFolder } from '../../util/cleanup.js';
import { instructionsIn } from './binutils.js';
import { kernelSymbols, LoadedModules, readableStack, Symbolizer } from './index.js';
import { tinyKernel } from './testing.js';

const folder = temporaryFolder();
afterAll(() => folder.remove());
const symbols = kernelSymbols(tinyKernel(`${folder.path}/lines`));

async function functionNamed(name: string, module?: string, from = symbols) {
  return (await from.object(module))!.functionsNamed(name)[0];
}

function symbolizer(report = '', from = symbols) {
  const modules = new LoadedModules();
  modules.add(report);
  modules.reports.complete();
  return new Symbolizer(from, modules, () => Buffer.alloc(0));
}

/** The instruction of `submit` that stores, which is the last before its return. */
async function theStore() {
  const submit = await functionNamed('submit');
  const { arch, vmlinux } = symbols.kernel;
  const code = await instructionsIn(arch, vmlinux!, { ...submit, name: submit.section });
  return { submit, store: code.at(-2)!.address, after: code.at(-1)!.address };
}

const INLINED = [
  { function: 'writel', file: 'include/linux/io.h', line: 2, inlined: true },
  { function: 'ring', file: 'drivers/iommu/unit.c', line: 3, inlined: true },
  { function: 'submit', file: 'drivers/iommu/unit.c', line: 6 },
];

test('an address has its inlined frames, and a return address those of the instruction before it', async () => {
  const { store, after } = await theStore();
  const [own, called] = await symbolizer().stacks([[store], [0x10n, after]]);
  expect(own).toEqual(INLINED);
  expect(called).toEqual([{ function: '0x10' }, ...INLINED]);
  expect(readableStack(own)).toEqual(INLINED.slice(1));
});

test("a module's address is found in the section that was loaded there", async () => {
  const report = 'extra .text 0xffff0000\nextra .init.text 0xffff8000\n';
  expect(await symbolizer(report).stacks([[0xffff0000n], [0xffff8000n], [0xffff4000n]])).toEqual([
    [{ function: 'extra_open', file: 'drivers/vfio/extra.c', line: 2, module: 'extra' }],
    [{ function: 'extra_init', file: 'drivers/vfio/extra.c', line: 3, module: 'extra' }],
    [{ function: '0xffff4000' }],
  ]);
});

test('an address in a module that init has yet to report waits for the report', async () => {
  const modules = new LoadedModules();
  const naming = new Symbolizer(symbols, modules, () => Buffer.alloc(0)).stacks([[0xffff0000n]]);
  await expect.poll(() => modules.reports.observed).toBe(true);
  modules.add('extra .text 0xffff0000\n');
  modules.setList('<extra Loading 0xffff0000>');
  expect(await naming).toMatchObject([[{ function: 'extra_open' }]]);
});

test('without debug information, a frame has a function and an offset', async () => {
  const bare = kernelSymbols(tinyKernel(`${folder.path}/bare`, '-g0'));
  const { address } = await functionNamed('submit', undefined, bare);
  expect(await symbolizer('extra .text 0xffff0000\n', bare).stacks([[address + 1n, 0xffff0002n]])).toEqual([
    [
      { function: 'submit', offset: 1 },
      { function: 'extra_open', offset: 2, module: 'extra' },
    ],
  ]);
  expect(await bare.annotate(' submit+0x1/0x100')).toBe(' submit+0x1/0x100');
});

test("a kernel's report gets lines for the instruction and for each call, and none for a guess", async () => {
  const { submit, store, after } = await theStore();
  const at = (address: bigint) => `submit+0x${(address - submit.address).toString(16)}/0x${submit.size.toString(16)}`;
  const report = [
    `RIP: 0010:${at(store)}`,
    `[    1.5]  ${at(after)}`,
    ` ? ${at(after)}`,
    ' extra_open+0x1/0x40 [extra]',
    ' unknown+0x4/0x8',
  ];
  expect((await symbols.annotate(report.join('\n'))).split('\n')).toEqual([
    `${report[0]} (drivers/iommu/unit.c:6)`,
    '  in writel (include/linux/io.h:2) [inlined]',
    '  in ring (drivers/iommu/unit.c:3) [inlined]',
    '[    1.5]  writel (include/linux/io.h:2) [inlined]',
    '[    1.5]  ring (drivers/iommu/unit.c:3) [inlined]',
    `${report[1]} (drivers/iommu/unit.c:6)`,
    report[2],
    `${report[3]} (drivers/vfio/extra.c:2)`,
    report[4],
  ]);
  expect(await symbols.stackOf(report.slice(1).join('\n'))).toEqual([
    ...INLINED,
    { function: 'extra_open', file: 'drivers/vfio/extra.c', line: 2, module: 'extra' },
    { function: 'unknown', offset: 4 },
  ]);
});
