import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { afterAll, expect, test, vi } from 'vitest';
import { keysOf, missingFacts, released } from '../../../scripts/release/facts.js';
import { temporaryFolder } from '../../util/cleanup.js';
import { packagePath } from '../../util/paths.js';
import { expectPassed, runLinux } from '../../linux/testing/command.js';
import { debianKernel } from '../../linux/kernel/debian-kernel.js';
import { COMMAND } from '../../util/testing/command.js';

const folder = temporaryFolder();
afterAll(folder.remove);

/** The board without its many default devices, which take time to enumerate. */
const SMALL = ['smmuv3', '--device', 'edu,id=edu0'];

/** Has edu, with no driver, write to 0x9000. */
const EDU_FAULT = `edu=$(lab get edu0 sysfs); bar=$(head -c 18 $edu/resource)
  printf '\\6' | dd of=$edu/config bs=1 seek=4 2>/dev/null
  devmem $((bar + 0x80)) 32 0x40000; devmem $((bar + 0x88)) 32 0x9000; devmem $((bar + 0x90)) 32 4
  devmem $((bar + 0x98)) 32 3
  until [ $(($(devmem $((bar + 0x98))) & 1)) = 0 ]; do usleep 20000; done`;

function file(name: string, contents: string) {
  writeFileSync(join(folder.path, name), contents);
  return join(folder.path, name);
}

function start(args: string[], env = {}) {
  const child = spawn(process.execPath, [COMMAND, 'linux', ...args], {
    env: { ...process.env, ...env },
  });
  const output = { stdout: '', stderr: '' };
  child.stdout.on('data', (bytes) => (output.stdout += bytes.toString('latin1')));
  child.stderr.on('data', (bytes) => (output.stderr += bytes));
  const result = once(child, 'close').then(([status, signal]) => ({ status, signal, ...output }));
  const printed = async (text: string) => {
    while (!output.stdout.includes(text) && child.exitCode === null) await setTimeout(50);
    expect(output.stdout, output.stderr).toContain(text);
  };
  return { child, result, printed };
}

let sharded;
/** Two runs at once, which leave in the cache all that their tests need. */
function runShards() {
  const shard = (index) => runLinux([...SMALL, '--test', 'drivers.sh', '--test', 'edu-vfio', '--shard', `${index}/2`]);
  return (sharded ??= Promise.all([shard(1), shard(2)]));
}

test('edu works through VFIO on smmuv3, in two shards that share the cache', async () => {
  const runs = await runShards();
  expectPassed(runs[0], ['each IOMMU has its driver', 'edu cannot write to a read-only VFIO mapping']);
  expectPassed(runs[1], [
    'edu copies through VFIO both ways, signals by MSI, and is refused after unmap',
    "edu's INTx is a level",
  ]);
  expect(runs.map(({ tests }) => tests.length)).toEqual([3, 2]);
});

test('--run prints only what the script prints, with its files, modules, arguments and CPUs', async () => {
  mkdirSync(join(folder.path, 'data'));
  file('data/inner', 'inner\n');
  const script = `
    cat "it's here" data/inner
    echo '<0>noise' >/dev/kmsg
    printf '\\377\\0\\r\\n'
    seq 3000
    cat /sys/module/nvme/parameters/poll_queues /sys/module/vfio_pci/parameters/disable_idle_d3
    nproc
    lab get edu0 sysfs
    lab counter edu0 no-such-counter
    lab explain 0000:00:01.0 0x5000 --write >&2
    lab explain edu0 nowhere
    lab explain edu0 0 --wirte
    ${EDU_FAULT}
    devmem $((0x$(cut -d' ' -f1 /etc/iommulab/link)))
    sleep 1000 &
    exit 3`;
  const { status, stdout, stderr } = await start([
    ...[...SMALL, '--run', file('script.sh', script), '--cpus', '2'],
    ...['--add', file("it's here", 'added\n'), '--add', join(folder.path, 'data')],
    ...['--load', 'nvme poll_queues=2', '--load', 'vfio-pci', '--append', 'vfio-pci.disable_idle_d3=1'],
  ]).result;
  const numbers = Array.from({ length: 3000 }, (_, index) => `${index + 1}\n`).join('');
  expect(stdout, stderr).toBe(
    `added\ninner\n\xff\0\r\n${numbers}2\nY\n2\n/sys/bus/pci/devices/0000:00:01.0\n0x42414C49\n`,
  );
  expect(stderr).toContain('lab: edu0 has no no-such-counter');
  expect(stderr).toMatch(/^edu0 writes 0x5000, as stream 0x8 of smmu0.*L1STD at 0x/ms);
  expect(stderr).toMatch(/lab: address: .*\nlab: Unknown option '--wirte'/);
  expect(stderr).toMatch(/status 3\n.*The fault C_BAD_STREAMID, as things were then:\nedu0 writes 0x9000.*decides/s);
  expect(status).toBe(1);
});

test("a user's own tests pass, skip, fail, time out and panic", async () => {
  const stray = `// @test faults unasked
    // @test [expected] expects one of its faults
    // @modules vfio-pci vfio_iommu_type1
    #include <unistd.h>
    #include "lib/vfio.h"
    int main(int count, char **words) {
      void *edu = vfio_map_region(vfio_open(fact("edu0", "sysfs")).device, 0);
      for (int iova = 0x7000; iova <= 0x8000; iova += 0x1000) {
        write32(edu, 0x80, 0x40000), write32(edu, 0x88, iova), write32(edu, 0x90, 4), write32(edu, 0x98, 3);
        wait_until(!(read32(edu, 0x98) & 1));
      }
      if (count > 1) lab("expected-fault", "0x8000"), fail("for another reason");
      return sleep(1);
    }`;
  const sources = {
    'passes.sh': "# @test passes\nlab defer 'echo second >>/tmp/mark'; lab defer 'echo first >/tmp/mark'",
    'next.sh': '# @test sees the clean-up\n# @modules no_such?\ncheck_equal order "$(xargs </tmp/mark)" "first second"',
    'skips.sh': '\ufeff# @test skips\r\nskip no such feature\r\n',
    'device.sh': '# @test needs a device\n# @devices nvme',
    'module.sh': '# @test needs a module\n# @modules no_such',
    'fails.sh': '# @test fails\necho a hint; check_equal one 1 2',
    'error.sh': '# @test stops at an error\n(exit 5); true',
    'slow.sh': '# @test never ends\n# @timeout 0.5\nsleep 1000',
    'broken.c': '// @test does not compile\nint main(',
    'stray.c': stray,
    'panics.sh': '# @test panics\necho last words; echo c >/proc/sysrq-trigger',
    'late.sh': '# @test comes too late',
  };
  const run = await runLinux([...SMALL, ...Object.entries(sources).flatMap((each) => ['--test', file(...each)])]);
  expect(run.tests.slice(1)).toMatchObject([
    { name: 'passes', machine: 'smmuv3', status: 'passed' },
    { status: 'passed' },
    { status: 'skipped', message: 'no such feature' },
    { status: 'skipped', message: 'the machine has no nvme' },
    { status: 'skipped', message: 'the kernel has no no_such, as a module or built in' },
    { status: 'failed', message: "one is '1', not '2'", output: expect.stringContaining('a hint') },
    { status: 'failed', message: 'it ended with status 5' },
    { status: 'failed', message: 'it did not end within 0.5 s' },
    { status: 'failed', message: expect.stringContaining('broken.c:2') },
    {
      status: 'failed',
      message: expect.stringMatching(/^unexpected in the kernel's log:\n.*event 0x10 received/),
      explanation: expect.stringMatching(/as things were then:\nedu0 writes 0x7000.*level \d.*writes 0x8000/s),
    },
    { status: 'failed', explanation: expect.stringMatching(/^(?!.*0x8000,).*writes 0x7000/s) },
    {
      status: 'failed',
      output: 'last words',
      message: expect.stringMatching(/^the kernel panicked: sysrq.*Call trace/s),
    },
    { status: 'skipped', message: 'the guest had ended' },
  ]);
  expect(run.tests.filter(({ explanation }) => explanation)).toHaveLength(2);
  expect(missingFacts(released('linux'), { report: keysOf(JSON.parse(run.stdout)) })).toEqual([]);
  expect(run.status).toBe(1);
});

test('after a known panic the other tests get a new boot, and an entry that did not match is reported', async () => {
  const tests = file('known.sh', '# @test [c] panics\n# @test [h] is mended\necho $1 >/proc/sysrq-trigger');
  const entry = {
    account: 'Made up.',
    place: 'nowhere',
    kernels: '6.0 or later',
    failure: 'panicked: sysrq triggered',
  };
  const faults = [
    { ...entry, id: 'present', tests: 'panics' },
    { ...entry, id: 'gone', tests: 'is mended' },
  ];
  const list = file('known.json', JSON.stringify({ version: 1, faults }));
  const run = await runLinux([...SMALL, '--test', tests, '--known', list, '--fail-fast']);
  expectPassed(run, ['is mended']);
  expect(run.known).toMatchObject([{ name: 'panics', status: 'failed', fault: { id: 'present' } }]);
  expect(run.unmatched).toMatchObject([{ id: 'gone' }]);
});

test('a debugger holds a test past its time-out, and a run that skips all named tests fails', async () => {
  const held = file('held.sh', '# @test is held\n# @timeout 5\nsleep 1; skip "the kernel has no such thing"');
  const { child, result, printed } = start([...SMALL, '--test', held, '--gdb', '0']);
  let stderr = '';
  child.stderr.on('data', (bytes) => (stderr += bytes));
  await expect.poll(() => stderr, { timeout: 300_000 }).toMatch(/target remote 127.0.0.1:\d+'/);
  // In gdb's remote protocol: continue, interrupt, detach.
  const stub = connect(Number(/127.0.0.1:(\d+)/.exec(stderr)[1]), '127.0.0.1').on('error', () => undefined);
  stub.resume().write('$c#63');
  await printed('Linux boots');
  stub.write('\x03');
  await setTimeout(5500);
  stub.write('+$D#44');
  const { status, stdout } = await result;
  expect(stdout).toMatch(/^skip .*is held.*^FAIL .*tested nothing.*^ +1 +the kernel has no such.*--kernel-source/ms);
  expect(status).toBe(1);
});

test('--thorough boots each variant, here of a --kernel with no modules, with and without /dev/mem', async () => {
  const machine = file(
    'two.yaml',
    `{ version: 1, name: two, cpu: arm64, ram: [{ base: 0x40000000, size: 256M }], linux: { variants: [
       { name: plain }, { name: locked down, cpus: 2, append: lockdown=integrity } ] } }`,
  );
  const script = file(
    'mem.sh',
    'nproc; devmem 0x20000000 2>/dev/null; lab get machine name; ls /lib/modules/*/*.ko 2>/dev/null; true',
  );
  const { image } = await debianKernel('arm64');
  const run = await runLinux([machine, '--kernel', image, '--thorough', '--run', script]);
  expect(run.tests, run.stderr).toMatchObject([
    { name: 'mem.sh', status: 'passed', variant: 'plain', output: '1\n0x42414C49\ntwo' },
    { name: 'mem.sh', status: 'passed', variant: 'locked down', output: '2\ntwo' },
  ]);
  expect(run.status).toBe(0);
});

test('shards list each test of each variant once, and one with nothing to do passes', async () => {
  const list = async (...args) => (await start(['dra7', '--thorough', '--list', ...args]).result).stdout.split('\n');
  const [all, ...shards] = await Promise.all([list(), ...[1, 2, 3].map((index) => list('--shard', `${index}/3`))]);
  expect(shards.flat().filter(Boolean).sort()).toEqual(all.filter(Boolean).sort());
  expect(new Set(all).size).toBe(all.length);
  expect(shards.map((lines) => new Set(lines.join().match(/(?<=dra7 )\[.*?\]/g)).size)).toEqual([1, 1, 1]);
  expect(await runLinux([...SMALL, '--test', 'drivers.sh', '--shard', '2/2'])).toMatchObject({ status: 0, tests: [] });
});

test('--shell works on x86 with interrupt remapping', async () => {
  const { child, result, printed } = start(['vtd', '--device', 'edu', '--shell', '--timeout', '540']);
  child.stdin.write('dmesg | grep -c "Enabled IRQ remapping"; echo $((6 * 7)); sleep 1000\n');
  await printed('1\n42\n');
  child.stdin.write('\x03');
  await printed('42\n\n');
  child.stdin.end('echo $((8 * 9))\n');
  const { status, stdout, stderr } = await result;
  expect(stdout, stderr).toContain('72\n');
  expect(status).toBe(0);
});

test('--fail-fast stops at the first boot that fails, here by a panic before init', async () => {
  const variants = '[{ name: first, append: rdinit=/none }, { name: second }]';
  const machine = file(
    'fast.yaml',
    `{ version: 1, name: fast, cpu: arm64, ram: [{ base: 1G, size: 256M }], linux: { variants: ${variants} } }`,
  );
  const run = await runLinux([machine, '--thorough', '--fail-fast', '--run', file('empty.sh', '')]);
  expect(run.tests).toMatchObject([{ variant: 'first', message: expect.stringMatching(/^the kernel panicked: VFS/) }]);
  expect(run.status).toBe(1);
});

test('a filled cache needs no mirror, and a guest that hangs fails with the end of its console', async () => {
  await runShards();
  const args = [...SMALL, '--test', 'drivers.sh', '--append', 'rdinit=/none root=/dev/none rootwait'];
  const offline = { IOMMULAB_MIRROR: `file:${folder.path}/none` };
  // This guest never boots, so each try times out. How soon it has printed a line depends on the host.
  for (let seconds = 4; ; seconds *= 2) {
    const { status, stdout, stderr } = await start([...args, '--timeout', `${seconds}`], offline).result;
    expect([status, stderr]).toEqual([1, '']);
    expect(stdout).toMatch(new RegExp(`FAIL .*Linux boots.*timed out after ${seconds} s`, 's'));
    if (/The end of its console:\n +\[ +\d+\.\d+\] /.test(stdout)) return;
    expect(seconds, stdout).toBeLessThan(60);
  }
});

test.each(['SIGINT', 'SIGKILL'] as const)('%s leaves no QEMU, socket or temporary file', async (signal) => {
  const tmp = join(folder.path, signal);
  mkdirSync(tmp);
  const qemus = () =>
    readdirSync('/proc').filter((pid) => {
      try {
        return (
          readlinkSync(`/proc/${pid}/cwd`).startsWith(tmp) &&
          readFileSync(`/proc/${pid}/cmdline`).includes('vfio-user-pci')
        );
      } catch {
        return false;
      }
    });
  const { child, result } = start(['smmuv3', '--shell'], { TMPDIR: tmp });
  await vi.waitFor(() => expect(qemus()).toHaveLength(1), 540_000);
  child.kill(signal);
  expect((await result).signal).toBe(signal);
  await vi.waitFor(() => expect([...qemus(), ...readdirSync(tmp)]).toEqual([]), 20_000);
});

test.each([
  [['--kernel', '/no/such/image'], 'There is no kernel image /no/such/image'],
  [['--kernel', packagePath('package.json')], 'is not a kernel image'],
  [['--modules', '/no/such/folder'], '--modules: there is no folder'],
  [['--run', '/no/such/script'], '--run: cannot read /no/such/script'],
  [['--add', '/dev/zero'], 'it is not a file'],
  [['--load', 'no-such-module'], 'the kernel has no module "no-such-module"'],
  [['--test', 'no such test'], 'No guest test for this machine matches'],
  [['--variant', 'none'], 'has no variant "none"'],
  [['--timeout', 'soon'], 'Expected a number of seconds'],
  [['--shell', '--json'], 'cannot be used with'],
])('%j is refused with status 2', async (args, message) => {
  const { status, stdout, stderr } = await start(['smmuv3', ...args]).result;
  expect(stderr).toContain(message);
  expect([status, stdout]).toEqual([2, '']);
});

test('a kernel for another architecture is refused', async () => {
  const { status, stderr } = await start(['vtd', '--kernel', (await debianKernel('arm64')).image]).result;
  expect(stderr).toContain('is a kernel for arm64');
  expect(status).toBe(2);
});
