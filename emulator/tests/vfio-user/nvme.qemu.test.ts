/** Two QEMUs boot Debian's kernel at once, each with one VF of the same NVMe controller. */
import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Cpio } from '../../linux/image/cpio.js';
import { addModules } from '../../linux/image/initramfs.js';
import { debianKernel } from '../../linux/kernel/debian-kernel.js';
import { Modules } from '../../linux/kernel/modules.js';
import { busybox, findQemu } from '../../linux/tools/index.js';
import { QtestClient } from '../../qtest/testing/client.js';
import { killOnExit } from '../../util/cleanup.js';
import { type Run, startRun } from '../../util/testing/run.js';
import { VfioUserClient } from '../../vfio-user/client.js';
import { heldBy } from '../../vfio-user/testing.js';

const PATIENCE = { timeout: 240_000, interval: 50 };
const MiB = 2 ** 20;
const NVME = { cc: 0x14, csts: 0x1c, aqa: 0x24, asq: 0x28, acq: 0x30, doorbell: 0x1000 };
const GUESTS = {
  arm64: { args: ['-M', 'virt', '-cpu', 'cortex-a72'], console: 'ttyAMA0' },
  // With an IOMMU of its own, QEMU maps and unmaps each page as the guest's driver does.
  amd64: { args: ['-M', 'q35', '-device', 'intel-iommu,caching-mode=on'], console: 'ttyS0' },
};

/** Each line of input is a command. Its last line of output comes back after "= ". */
const INIT = `#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t devtmpfs dev /dev && mount -t proc proc /proc && mount -t sysfs sys /sys
ln -s current /lib/modules/$(uname -r)
modprobe nvme
until [ -e /dev/nvme0n1 ]; do sleep 0.1; done
stty -echo
put() { head -c 1048576 /dev/urandom >/data; dd if=/data of=/dev/nvme0n1 bs=256k oflag=direct 2>/dev/null && sha256sum </data; }
get() { dd if=/dev/nvme0n1 bs=256k count=4 iflag=direct 2>/dev/null | sha256sum; }
echo "= up"
while read -r line; do echo "= $(eval "$line" 2>&1 | tail -n 1)"; done
`;

async function boot(run: Run, socket: string, arch: 'arm64' | 'amd64', shared: boolean) {
  const [tool, kernel] = [await findQemu(arch), await debianKernel(arch)];
  const archive = new Cpio();
  for (const folder of ['/proc', '/sys']) archive.folder(folder);
  archive.characterDevice('/dev/console', 5, 1);
  archive.file('/bin/busybox', readFileSync(await busybox(arch)), 0o755);
  archive.file('/init', INIT, 0o755);
  await addModules(archive, new Modules(kernel.modules), ['nvme']);
  writeFileSync(run.path(`${socket}.cpio`), archive.toBuffer());
  const device = { driver: 'vfio-user-pci', socket: { type: 'unix', path: socket }, 'x-msg-timeout': 120_000 };
  const args = [
    [...tool.args, ...GUESTS[arch].args, '-accel', 'tcg', '-m', '256M', '-nodefaults', '-no-reboot'],
    shared ? ['-object', 'memory-backend-memfd,id=m,size=256M,share=on', '-M', 'memory-backend=m'] : [],
    ['-display', 'none', '-serial', 'stdio', '-device', JSON.stringify(device)],
    ['-kernel', kernel.image, '-initrd', `${socket}.cpio`],
    ['-append', `console=${GUESTS[arch].console} intel_iommu=on quiet panic=-1 no_timer_check cryptomgr.notests`],
  ].flat();
  const child = spawn(tool.command, args, { cwd: run.path('.'), env: { ...process.env, ...tool.env } });
  const kill = killOnExit(child);
  onTestFinished(kill);
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
  let answered = 0;
  const answer = async () => {
    const answers = () => [...output.matchAll(/= (.*)\r\n/g)].map((match) => match[1]);
    await vi.waitUntil(() => answers().length > answered || child.exitCode !== null, PATIENCE).catch(() => undefined);
    expect(answers().length, `${output}\n${run.stderr()}`).toBeGreaterThan(answered);
    return answers()[answered++];
  };
  await answer();
  return { kill, ask: (command: string) => (child.stdin.write(`${command}\n`), answer()) };
}

test.each([
  ['smmuv3', 'amd64', 0x20000000],
  ['vtd', 'arm64', 0x80000000],
] as const)(
  'through %s, one guest is killed and replaced while the other, on %s, goes on',
  async (board, arch, ecam) => {
    const disk = ['--device', 'nvme,id=disk,numvfs=2,size=4M,file=disk,autoOnline=false', '--sanitize', 'error'];
    const run = await startRun(board, ...disk, '--assign', 'disk.vf0=a', '--assign', 'disk.vf1=b', '--qtest', 'q');
    onTestFinished(run.close);
    const stored = (name: string) =>
      `${createHash('sha256')
        .update(readFileSync(run.path(name)).subarray(0, MiB))
        .digest('hex')}  -`;

    const [victim, survivor] = await Promise.all([boot(run, 'a', 'arm64', true), boot(run, 'b', arch, true)]);
    const sums = await Promise.all([victim.ask('put'), survivor.ask('put')]);
    expect(sums[0]).not.toBe(sums[1]);
    expect([stored('disk.vf0'), stored('disk.vf1')]).toEqual(sums);
    expect(await Promise.all([victim.ask('get'), survivor.ask('get')])).toEqual(sums);
    expect(await survivor.ask('grep -c MSI.*nvme /proc/interrupts')).toBe('2');

    expect(await survivor.ask('ls /sys/class/iommu')).toBe(arch === 'amd64' ? 'dmar0' : '');

    // Both are in the middle of their transfers when one dies.
    await victim.ask('while get; do :; done >/dev/null 2>&1 &');
    const busy = survivor.ask('for i in 1 2 3 4; do get; done | uniq -c');
    const { mappings } = heldBy(run.pid);
    victim.kill();
    expect((await busy).trim()).toBe(`4 ${sums[1]}`);
    await vi.waitFor(() => expect(heldBy(run.pid).mappings).toBeLessThan(mappings), PATIENCE);
    expect(run.stderr()).toBe('');

    const client = await VfioUserClient.connect(run.path('a'));
    const registers = client.region(0);
    expect([await registers.read32(NVME.cc), await registers.read32(NVME.csts), await client.config.read16(4)]).toEqual(
      [0, 0, 2],
    );
    await client.config.write16(4, 6);
    await registers.write32(NVME.aqa, 0x10001);
    await registers.write64(NVME.asq, 0x41000000);
    await registers.write64(NVME.acq, 0x41001000);
    await registers.write32(NVME.cc, 0x460001);
    await registers.write32(NVME.doorbell, 1);
    await vi.waitFor(
      () => expect(run.stderr()).toMatch(/^iommulab: .* a read at 0x41000000 by disk\.vf0\n$/),
      PATIENCE,
    );
    client.close();

    // This one shares no memory, so all its DMA goes by message.
    const successor = await boot(run, 'a', 'arm64', false);
    expect(await successor.ask('get')).toBe(sums[0]);
    const rewritten = await Promise.all([successor.ask('put'), survivor.ask('put')]);
    expect([stored('disk.vf0'), stored('disk.vf1')]).toEqual(rewritten);
    expect(await survivor.ask('dmesg | grep -ciE "nvme.*(timeout|reset|error|abort)"')).toBe('0');

    const host = new QtestClient(run.path('q'));
    const physicalBar = Number(host.read64(ecam + (1 << 15) + 0x10) & ~15n);
    expect(host.read(physicalBar + NVME.csts, 4)).toBe(1);
    host.close();
    process.kill(run.pid);
    expect(await run.ended).toBe(0);
  },
);
