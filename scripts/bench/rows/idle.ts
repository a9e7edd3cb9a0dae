/** A vfio-user server that nobody asks anything. */
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { processorTime, startRun } from '../../../emulator/util/testing/run.js';
import { VfioUserClient } from '../../../emulator/vfio-user/client.js';
import type { ShareRow } from '../row.js';

const SAMPLES = 3;
const SAMPLE_MS = 1000;

async function measure(connected: boolean): Promise<number[]> {
  const run = await startRun('smmuv3', '--device', 'edu,id=edu', '--assign', 'edu=socket');
  const use = async (): Promise<VfioUserClient> => {
    const client = await VfioUserClient.connect(run.path('socket'));
    // Enough to make the server poll, which it must then give up.
    for (let i = 0; i < 1000; i++) assert.equal(await client.region(0).read32(0), 0x010000ed);
    return client;
  };
  const client = await use();
  if (!connected) client.close();
  const samples: number[] = [];
  while (samples.length < SAMPLES) {
    const [used, start] = [processorTime(run.pid), performance.now()];
    await sleep(SAMPLE_MS);
    samples.push((processorTime(run.pid) - used) / (performance.now() - start));
  }
  client.close();
  (await use()).close();
  run.close();
  return samples;
}

export default [false, true].map((connected): ShareRow => ({
  kind: 'share',
  name: `vfio-user/idle/${connected ? 'connected' : 'alone'}`,
  work: `an idle server ${connected ? 'with' : 'without'} a client`,
  of: 'one core',
  under: 0.01,
  measure: () => measure(connected),
}));
