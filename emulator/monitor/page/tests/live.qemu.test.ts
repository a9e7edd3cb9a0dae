import { join } from 'node:path';
import type { Browser } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { createMachine, type MachineOptions } from '../../../machine/create.js';
import { temporaryFolder } from '../../../util/cleanup.js';
import { Assignments } from '../../../vfio-user/assign.js';
import { HostControls } from '../../host-controls.js';
import { Monitor } from '../../server.js';
import { launchChromium } from './chromium.js';
import { HOSTILE, tellStory } from './story.js';
import { visit } from './visit.js';

let browser: Browser;
beforeAll(async () => void (browser = await launchChromium()));
afterAll(() => browser?.close());

/** A monitor in this process, so that a test can drive the host stack while the page looks on. */
async function serve(board: string, options: MachineOptions = {}) {
  const assignments = new Assignments(createMachine(board, options), () => undefined);
  const monitor = new Monitor();
  const url = await monitor.listen(0);
  const unwatch = monitor.watch(board, new HostControls(assignments));
  onTestFinished(async () => {
    monitor.close();
    await assignments.close();
  });
  return { url, monitor, unwatch, host: assignments.host };
}

test.each([
  ['smmuv3', 'F_TRANSLATION'],
  ['vtd', 'SSS.2'],
  ['mt8173', 'translation'],
])('on %s it shows the map, the rates, and the walks of a fault and a finding', async (board, fault) => {
  const { url, host } = await serve(board);
  await tellStory(host);
  const { page, panel, sees, leave } = await visit(browser, url);
  await sees(panel('Topology').getByRole('treeitem'), /engine0.*group \d/);
  await sees(panel('Activity'), /reads 40 KiB/);
  await sees(panel('Activity'), /tlb0? 85\.7%/i);

  await panel('Timeline').getByRole('option').filter({ hasText: 'engine0 writes 0x77000' }).first().click();
  await sees(panel('Walk'), `faulted: ${fault}`);
  const { outcome } = host.machine.explain({ device: 'engine0', address: 0x77000, write: true });
  await sees(panel('Walk').locator('.verdict'), outcome.reason);
  expect(await page.locator('.step mark').count()).toBe(1);
  expect(outcome.reason).toContain(await page.locator('.step mark .name').textContent());

  await panel('Timeline').getByRole('option').filter({ hasText: 'stale-tlb' }).last().click();
  await sees(panel('Walk').locator('.report'), host.machine.sanitizer.findings[0].message);
  await sees(panel('Walk').locator('.cached'), 'stale');

  await panel('Domains').getByRole('option').filter({ hasText: '0x20000–' }).first().click();
  const { physical } = host.machine.explain({ device: 'engine0', address: 0x20000 }).outcome;
  await sees(panel('Walk').locator('.verdict'), `translated → ${physical}`);
  await leave();
});

test('the keyboard reaches a device, its walk and its actions', async () => {
  const { url, host } = await serve('vtd');
  const { page, panel, sees, leave } = await visit(browser, url, { colorScheme: 'dark' });
  const press = async (...keys: string[]) => {
    for (const key of keys) await page.keyboard.press(key);
  };
  const selected = page.getByRole('treeitem', { selected: true });
  await page.getByRole('tree').focus();
  await press('ArrowDown', 'ArrowDown', 'ArrowDown', 'ArrowLeft');
  await sees(page.getByRole('treeitem', { expanded: false }), 'PCIe root complex');
  expect(await page.getByRole('treeitem').count()).toBe(3);
  await press('ArrowRight', 'ArrowRight', 'ArrowDown');
  await sees(selected, 'engine0');

  await page.getByLabel('Address').fill('ffff_0000');
  await press('Enter');
  await sees(panel('Walk'), /If engine0 reads 0xffff0000.*faulted/);
  await page.getByRole('combobox', { name: 'Device' }).fill('engin0');
  await press('Enter');
  await sees(panel('Walk').getByRole('alert'), /engin0.*engine0/);

  await page.getByRole('treeitem').filter({ hasText: 'engine0' }).click();
  await page.getByRole('button', { name: 'Set VFs' }).press('Enter');
  await page.getByLabel('Number, from 0 to 7').fill('8');
  await press('Enter');
  await sees(page.getByRole('dialog').getByRole('alert'), '7');
  await page.getByLabel('Number, from 0 to 7').fill('2');
  await press('Enter');
  await sees(page.getByRole('treeitem'), 'engine0.vf1');
  expect(host.pciDevice('engine0').virtualFunctions).toHaveLength(2);
  await leave();
});

test('its buttons pause, step, plug, assign, unplug and save', async () => {
  const { url, host } = await serve('vtd');
  const folder = temporaryFolder();
  onTestFinished(folder.remove);
  const { page, sees, leave } = await visit(browser, url);
  const click = (name: string) => page.getByRole('button', { name, exact: true }).click();
  const answer = async (name: string, text: string) => {
    await click(`${name}…`);
    await page.getByRole('dialog').locator('input').fill(text);
    await click(name);
  };
  await click('Pause');
  await sees(page.getByRole('status'), 'paused');
  let rang = false;
  host.machine.clock.timer('test', () => (rang = true)).arm(1e9);
  await click('Step');
  await expect.poll(() => rang, { timeout: 60_000 }).toBe(true);
  await click('Resume');
  await sees(page.getByRole('status'), 'running');

  await page.getByRole('treeitem').filter({ hasText: 'slot0' }).click();
  await answer('Plug', 'edu,id=card');
  await page.getByRole('treeitem').filter({ hasText: 'card' }).click();
  await answer('Assign', join(folder.path, 'card.sock'));
  await sees(page.getByRole('group', { name: 'Selected device' }), /vfio.*card\.sock/);
  await click('Reattach');
  await page.getByRole('button', { name: 'Assign…' }).waitFor();
  await click('Unplug');
  await sees(page.getByRole('treeitem'), /slot0\s*empty slot/);
  await answer('Snapshot', join(folder.path, 'saved'));
  await sees(page.getByRole('dialog'), /Saved \d.*It does not hold .*host stack/);
  await leave();
});

test('1,000 VFs and a storm of faults leave the document and the work bounded', async () => {
  const { url, host } = await serve('smmuv3', { devices: ['dma-engine,id=engine0,numvfs=1000'] });
  const { page, panel, sees, size, requests, leave } = await visit(browser, url);
  await sees(panel('Topology'), '1,001 devices');
  await sees(panel('Domains'), /1,00\d domains/);
  await page.getByLabel('Find a device').fill('vf');
  await page.getByRole('tree').press('End');
  await sees(page.getByRole('treeitem', { selected: true }), 'engine0.vf999');
  await sees(panel('Domains').getByRole('option', { selected: true }), 'engine0.vf999');

  await tellStory(host);
  const storm = { name: 'F_TRANSLATION', device: 'engine0.vf7', streamId: 0, write: true };
  for (let burst = 0; burst < 2; burst++) {
    for (let page = 0n; page < 5000n; page++)
      host.machine.trace.fault.emit('smmu0', { ...storm, address: page << 12n });
    await sees(panel('Timeline').getByRole('status'), `of ${5 * (burst + 1)},002 were dropped`);
  }
  await panel('Timeline').getByRole('listbox').press('End');
  await sees(panel('Timeline').getByRole('option'), 'stale-tlb');
  expect(await size()).toBeLessThan(1000);
  const count = (name: string) => requests.filter((each) => each === name).length;
  expect(count('incident')).toBeLessThanOrEqual(20 * count('history') + 1);
  expect(count('subscribe')).toBe(0);
  await leave();
});

test("a guest's text stays text, and the page says when it has lost the machine", async () => {
  const { url, host, monitor, unwatch } = await serve('smmuv3');
  host.device('edu0').bindDriver({ name: HOSTILE });
  const { page, panel, sees, leave } = await visit(browser, url);
  await tellStory(host);
  await sees(page.getByRole('treeitem'), HOSTILE);
  await sees(panel('Timeline'), '1 finding');
  expect(await page.locator('main img, main script').count()).toBe(0);

  unwatch();
  await sees(page.getByRole('alert'), 'The machine has ended.');
  expect(await page.getByRole('button', { name: 'Pause' }).isDisabled()).toBe(true);
  monitor.watch('again', new HostControls(new Assignments(createMachine('dra7'), () => undefined)));
  await sees(page.getByRole('banner'), /dra7.*running/);
  await sees(panel('Timeline'), 'No fault and no finding.');

  // The next run has the same port and another token.
  const next = new Monitor();
  onTestFinished(() => next.close());
  await page.route('**/*', async (route) => {
    await next.listen(Number(new URL(url).port));
    await route.continue();
  });
  monitor.close();
  await sees(page.getByRole('alert'), 'The connection is lost. The token is wrong');
  await leave();
  const stale = await visit(browser, url);
  await stale.sees(stale.page.locator('body'), 'The token is missing or wrong.');
  await stale.leave();
});
