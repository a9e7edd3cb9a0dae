import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { decodeAll } from '../../../host/testing/eventful-run.js';
import { killOnExit, temporaryFolder } from '../../../util/cleanup.js';
import { packagePath } from '../../../util/paths.js';
import { COMMAND } from '../../../util/testing/command.js';
import { launchChromium } from './chromium.js';
import { visit } from './visit.js';

test("the page follows Linux's groups, maps, DMA and faults, and outlives the run", async () => {
  const browser = await launchChromium();
  onTestFinished(() => browser.close());
  const trace = join(temporaryFolder().path, 'run.trace');
  const args = [
    'linux',
    'smmuv3',
    '--load',
    'nvme',
    '--load',
    'guest-module',
    '--monitor',
    '0',
    '--trace',
    trace,
    '--run',
    'docs/examples/stray-dma.sh',
  ];
  const child = spawn(process.execPath, [COMMAND, ...args], { cwd: packagePath(), stdio: 'pipe' });
  onTestFinished(killOnExit(child));
  const ended = once(child, 'close');
  let stderr = '';
  const url = await new Promise<string>((done, fail) => {
    child.stderr.setEncoding('utf8').on('data', (text: string) => {
      const found = /(http:\/\/127\S+)\s/.exec((stderr += text));
      if (found) done(found[1]);
    });
    void ended.then(() => fail(new Error(stderr)));
  });

  const { page, panel, sees, leave } = await visit(browser, url);
  const fault = panel('Timeline').getByRole('option').filter({ hasText: 'engine0 writes 0xffe01000' });
  // The first run may have QEMU and the kernel to download.
  await Promise.race([fault.waitFor({ timeout: 0 }), ended.then(() => expect.fail(stderr))]);
  await sees(page.getByRole('banner'), /smmuv3\s*driven by Linux\s*running/);
  await sees(page.getByRole('treeitem').locator('.ownership.kernel'), /nvme kernel group \d/);
  await sees(panel('Activity'), /reads [\d.]+ [KM]iB\s*writes [\d.]+ MiB.*tlb \d+(\.\d)?%/i);

  await page.getByRole('button', { name: 'Pause' }).click();
  await sees(page.getByRole('status'), 'paused');
  await page.getByRole('treeitem').filter({ hasText: 'nvme0' }).click();
  await sees(panel('Domains').getByRole('option', { selected: true }), 'nvme0');
  await page.getByRole('listbox', { name: 'Mappings' }).press('End');
  await sees(panel('Walk'), /If nvme0 \w+ 0x\w+.*translated → 0x8020000 \(msi0\)/);
  await page.getByRole('button', { name: 'Resume' }).click();
  await sees(page.getByRole('status'), 'running');

  child.kill('SIGTERM');
  await sees(page.getByRole('alert'), 'The connection is lost. The run has ended');
  await fault.click();
  await sees(panel('Walk').locator('.verdict'), 'faulted: F_TRANSLATION');
  await sees(panel('Walk').locator('.step'), 'STE');
  expect(await page.locator('.step mark').allTextContents()).toEqual(['V 0']);
  await leave();
  await ended;
  expect(decodeAll(readFileSync(trace)).at(-1)?.kind).toBe('end');
});
