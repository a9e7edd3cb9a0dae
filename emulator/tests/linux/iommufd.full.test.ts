import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { callsFor } from '../../host/iommufd/testing/calls.js';
import { replay } from '../../host/iommufd/testing/replay.js';
import { boot } from '../../host/testing/boot.js';
import { expectPassed, runLinux } from '../../linux/testing/command.js';
import { temporaryFolder } from '../../util/cleanup.js';

const REPLAY = 'iommufd answers a table of calls';
const MOVE = 'iommufd moves a device between address spaces';

test.each([
  ['smmuv3', 'arm64'],
  ['vtd', 'amd64'],
])("one table of calls gets the same answers here and from Linux's /dev/iommu on %s", async (board, kernel) => {
  const steps = callsFor(board, 8);
  const folder = temporaryFolder();
  onTestFinished(folder.remove);
  const calls = join(folder.path, 'calls.txt');
  const answers = replay(boot(['edu,id=edu'], { board }), 'edu', steps);
  writeFileSync(calls, steps.map(({ line, label }, index) => `${line}\n${answers[index]}\n${label}\n`).join(''));

  const devices = ['--device', 'edu', '--device', 'dma-engine'];
  const run = await runLinux([
    board,
    '--test-kernel',
    kernel,
    ...devices,
    '--add',
    calls,
    '--test',
    REPLAY,
    '--test',
    MOVE,
  ]);
  expectPassed(run, [REPLAY, MOVE]);
  expect(run.tests.find(({ name }) => name === REPLAY).output).toBe(`${steps.length} calls`);
});
