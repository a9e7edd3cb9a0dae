import { afterAll, expect, test } from 'vitest';
import { temporaryFolder } from '../../util/cleanup.js';
import { kernelSymbols } from '../symbols/index.js';
import { tinyKernel } from '../symbols/testing.js';
import { Coverage } from './index.js';

const folder = temporaryFolder();
afterAll(() => folder.remove());

test('every line of the drivers that has code is counted, also one that only calls an inline function', async () => {
  const symbols = kernelSymbols(tinyKernel(`${folder.path}/lines`));
  const coverage = await Coverage.of(symbols);
  const [{ address, size }] = (await symbols.object())!.functionsNamed('submit');
  coverage.add([{ start: address, end: address + BigInt(size) }]);
  coverage.add([{ start: 0x9000n, end: 0x9001n }], [{ module: 'extra', section: '.init.text', start: 0x9000n }]);
  const [unit, extra, ...others] = coverage.files();
  expect([unit.file, extra.file, ...others]).toEqual(['drivers/iommu/unit.c', 'drivers/vfio/extra.c']);
  expect(Object.fromEntries(unit.lines)).toMatchObject({ 3: true, 6: true, 9: false });
  expect(unit.functions.map(({ name, ran }) => `${name} ${ran}`)).toEqual(['ring true', 'submit true', 'never false']);
  expect(Object.fromEntries(extra.lines)).toEqual({ 2: false, 3: true });
});

test('a kernel without line tables is refused', async () => {
  const kernel = tinyKernel(`${folder.path}/bare`, '-g0');
  await expect(Coverage.of(kernelSymbols(kernel))).rejects.toThrow(/vmlinux has none.*CONFIG_DEBUG_INFO/);
  await expect(Coverage.of(kernelSymbols({ ...kernel, vmlinux: undefined }))).rejects.toThrow(/there is no vmlinux/);
});
