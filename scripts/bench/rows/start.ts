/** `run` until `ready`, beside a Node that does nothing. */
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { startRun, type Run } from '../../../emulator/util/testing/run.js';
import type { SpeedRow } from '../row.js';

const SOCKET = 'lab.sock';

function row(name: string, ...args: string[]): SpeedRow {
  return {
    kind: 'speed',
    name: `start/${name}`,
    work: `\`run ${args.join(' ')}\` until \`ready\``,
    peer: '`node -e 0`',
    unit: 'start',
    target: { time: 7 },
    prepare() {
      // Reading certificates would add the same to both sides, and so flatter the ratio.
      delete process.env.NODE_EXTRA_CA_CERTS;
      let run: Run;
      let status: number | null;
      return {
        count: 1,
        ours: {
          run: async () => void (run = await startRun(...args)),
          async check() {
            assert.ok(statSync(run.path(SOCKET)).isSocket(), run.stderr());
            run.close();
            await run.ended;
          },
        },
        peer: {
          run: () => void ({ status } = spawnSync(process.execPath, ['-e', '0'])),
          check: () => assert.equal(status, 0),
        },
      };
    },
  };
}

export default ['smmuv3', 'vtd'].flatMap((board) => [
  row(`qtest/${board}`, board, '--qtest', SOCKET),
  row(`assign/${board}`, board, '--assign', `edu0=${SOCKET}`),
]);
