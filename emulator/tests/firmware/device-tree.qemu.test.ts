import { spawnSync } from 'node:child_process';
import { createMachine } from 'iommulab';
import { expect, it } from 'vitest';
import { debianTool } from '../../linux/tools/index.js';
import { boardNames } from '../../machine/file/file.js';

const machines = boardNames().map((board) => createMachine(board));

it.each(machines.filter(({ platform }) => platform.firmwareKind === 'device-tree'))(
  'dtc reads the device tree of $name with no warning',
  async (machine) => {
    const { command, args, env } = await debianTool('device-tree-compiler', 'dtc');
    const { files } = machine.platform.prepareBoot(machine, { cpus: 2, ramSize: 2 ** 29, control: 0x2f000000 });
    const options = { input: files[0].bytes, env: { ...process.env, ...env }, encoding: 'utf8' };
    const { status, stdout, stderr } = spawnSync(command, [...args, '-I', 'dtb', '-O', 'dts'], options);
    expect([status, stderr]).toEqual([0, '']);
    for (const { base } of machine.describe().iommus) expect(stdout).toContain(`@${base.slice(2)} {`);
  },
);
