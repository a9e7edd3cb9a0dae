import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Random } from '../../devices/core/random.js';
import { fuzz } from '../../scripts/fuzzing.js';
import { createMachine } from '../machine/create.js';
import { temporaryFolder } from '../util/cleanup.js';
import { encodeMessagePack } from '../util/msgpack.js';
import { Assignments } from '../vfio-user/assign.js';
import { Budget } from './budget.js';
import { decode } from './codec.js';
import { Controls } from './controls.js';
import { HostControls } from './host-controls.js';
import { HANDLERS } from './requests.js';
import { Monitor } from './server.js';
import { rawSocket } from './testing.js';

const PCI = ['root-port,id=port', 'root-port', 'dma-engine,id=a,bus=port,numvfs=2', 'edu,id=b', 'nvme,id=c'];
const PLATFORM = ['dma-engine,id=a', 'iommu-testdev,id=b'];
const MACHINES = Object.entries({ smmuv3: PCI, vtd: PCI, mt8173: PLATFORM, dra7: PLATFORM });
const DEVICES = ['a', 'a', 'b', 'c', 'x', 'a.vf0', 'a.vf1', 'x.vf0', 'port', '01:00.0', 'smmu0', 'vtd0'];
const SPECS = ['edu,id=x', 'dma-engine,id=x,numvfs=1', 'dma-engine,id=a', 'nvme,id=x', 'edu,addr=0.1', 'root-port'];
const FAULTS = ['walk-abort', 'command-error', 'slow-invalidation', 'queue-overflow', 'device-removal,target=a'];
const ODD = [
  null,
  true,
  -1,
  0,
  0.5,
  2 ** 32,
  2 ** 53,
  1e300,
  '',
  '0x',
  '0xffffffffffffffff',
  '\0',
  '\ud800',
  '__proto__',
];
const ODDER = [[], [[]], {}, { toString: 1 }, { length: 2 ** 31 }, [[[[[]]]]], 'x'.repeat(5000), ['a', 'a']];
const HEADERS = ['Origin: null', 'Host: a', 'Content-Length: 5', 'Transfer-Encoding: chunked', 'Expect: 100-continue'];
const UPGRADE =
  'Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==';

class Unlimited extends Budget {
  override charge() {
    // The fuzzer is the only client, and its machine has nothing else to do.
  }
}

class Mutator {
  private readonly random: Random;

  constructor(
    seed: number,
    private readonly folder: string,
  ) {
    this.random = new Random(seed, 'monitor');
  }

  below = (limit: number) => this.random.below(limit);
  pick = <T>(values: readonly T[]) => this.random.pick(values);

  request(): Record<string, unknown> {
    const { pick, below } = this;
    const [device, address] = [pick(DEVICES), pick([0, 0x40000000, 0x80000000, 0x8000000, '0xffffffffffffffff'])];
    const pasid = pick([undefined, undefined, below(3)]);
    const valid: Record<string, object> = {
      domains: pick([{ device }, { from: below(3) }]),
      map: { device, pasid, from: address, limit: 1 + below(9) },
      counters: pick([{}, { ids: [device] }]),
      memory: { address, length: 1 + below(9000) },
      explain: { device, address, pasid, write: below(2) === 0 },
      history: { after: below(3) },
      incident: { number: 1 },
      subscribe: pick([{}, { kinds: ['mmio'], devices: [device] }, { addresses: { from: 0, to: address } }]),
      step: pick([{ count: 1 + below(9) }, { nanoseconds: 1 + below(1e9) }]),
      plug: { spec: pick(SPECS) },
      unplug: { device, surprise: below(2) === 0 },
      vfs: { device: pick(['a', device]), count: below(4) },
      assign: { device, socket: join(this.folder, `socket${below(9)}`) },
      inject: { fault: `${pick(FAULTS)},count=${below(3)}` },
      snapshot: { path: join(this.folder, 'snapshot') },
      ...Object.fromEntries(['detach', 'reattach', 'reset'].map((name) => [name, { device }])),
    };
    const request = pick(['machines', ...Object.keys(HANDLERS)]);
    const message: Record<string, unknown> = { id: below(99), request, ...valid[request] };
    if (below(4) === 0) message[pick([...Object.keys(message), 'machine', 'other'])] = pick([...ODD, ...ODDER]);
    return message;
  }

  damage(bytes: Uint8Array): Buffer {
    const at = this.below(bytes.length);
    const inserted = this.random.bytes(this.below(3));
    return Buffer.concat([bytes.subarray(0, at), inserted, bytes.subarray(at + this.pick([0, 1, 2, bytes.length]))]);
  }

  /** It names no file outside the fuzzer's own folder. */
  frame(): string | Uint8Array {
    const binary = this.below(2) === 0;
    const whole = binary ? encodeMessagePack(this.request()) : Buffer.from(JSON.stringify(this.request()));
    const bytes = this.below(8) === 0 ? this.damage(whole) : Buffer.from(whole);
    try {
      const { path, socket } = decode(bytes, binary) as Record<string, unknown>;
      const isOurs = (name: unknown) => name === undefined || /^\/\w+$/.test(String(name).replace(this.folder, ''));
      const isInside = (name: unknown) => name === undefined || String(name).startsWith(`${this.folder}/`);
      if (![path, socket].every((name) => isOurs(name) && isInside(name))) return this.frame();
    } catch {
      // The monitor cannot read it either.
    }
    return binary ? bytes : bytes.toString();
  }

  http({ host, search }: URL): Buffer {
    const { pick } = this;
    const line = `${pick(['GET', 'GET', 'HEAD', 'POST', 'CONNECT'])} ${pick(['/', '/', '/icon.svg', '//', '/../x'])}${search}`;
    const lines = [`${line} HTTP/1.1`, `Host: ${host}`, pick([pick(HEADERS), UPGRADE, UPGRADE, 'Accept: */*'])];
    const frames = Array.from({ length: this.below(4) }, () => {
      const length = this.below(20);
      return Buffer.of(pick([0x81, 0x82, 0x01, 0x80, 0x88, 0x89, 0x8a]), 0x80 | length, ...Buffer.alloc(4 + length));
    });
    let bytes: Buffer = Buffer.concat([Buffer.from(`${lines.join('\r\n')}\r\n\r\n`), ...frames]);
    for (let times = this.below(3); times > 0 && bytes.length > 0; times--) bytes = this.damage(bytes);
    return bytes;
  }
}

/** The statuses with which the monitor answers some bytes, before it hangs up. */
async function statusesOf(port: string, bytes: Buffer): Promise<string[]> {
  let answer = '';
  const socket = connect(Number(port), '127.0.0.1').on('data', (text) => (answer += text.toString('latin1')));
  await once(socket.on('error', () => undefined).end(bytes), 'close').catch(() => undefined);
  return [...answer.matchAll(/^HTTP\/1\.1 (\d+)/gm)].map(([, status]) => status);
}

test('no HTTP request and no message harms the monitor or its machine', async () => {
  const folder = temporaryFolder();
  const monitor = new Monitor(new Unlimited());
  const url = new URL(await monitor.listen(0));
  onTestFinished(() => (monitor.close(), folder.remove()));
  const reached = new Set<string>();

  await fuzz(12, async (seed) => {
    const mutator = new Mutator(seed, folder.path);
    const [board, devices] = MACHINES[seed % MACHINES.length];
    const machine = createMachine(board, { devices });
    const controls = seed % 5 ? new HostControls(new Assignments(machine, () => undefined)) : new Controls(machine);
    const unwatch = monitor.watch(board, controls, seed % 3 === 0);
    const { ws, exchange } = await rawSocket(url.href);
    let injected = false;

    for (let i = 0; i < 100; i++) {
      const frame = mutator.frame();
      const binary = typeof frame !== 'string';
      const start = process.cpuUsage();
      const reply = await exchange(frame);
      const what = `${board}: ${Buffer.from(frame).toString().slice(0, 200)} gave ${JSON.stringify(reply).slice(0, 300)}`;
      expect(process.cpuUsage(start).user, what).toBeLessThan(5e6);
      expect(reply.binary, what).toBe(binary);
      if ('result' in reply) {
        const { request } = decode(Buffer.from(frame), binary) as { request: string };
        reached.add(request);
        injected ||= request === 'inject';
      } else {
        reached.add(reply.error.code);
        expect(reply.error.message.length, what).toBeLessThan(5000);
        // Hardware that was told to fail may make a request fail, but in no case is a slip of our own the cause.
        expect(reply.error.message, what).not.toMatch(/is not a function|Cannot (read|convert)|call stack/);
        if (!injected) expect(reply.error.code, what).toMatch(/invalid|refused/);
      }
    }
    for (let i = 0; i < 8; i++) {
      const bytes = mutator.http(url);
      for (const status of await statusesOf(url.port, bytes)) {
        reached.add(status);
        expect(status).toMatch(bytes.includes(url.searchParams.get('token')!) ? /^[124]/ : /^(4|100)/);
      }
    }

    expect(await exchange('{"request":"topology"}')).toHaveProperty('result.devices');
    if (!injected) expect(machine.sanitizer.findings).toEqual([]);
    ws.terminate();
    unwatch();
    machine.close();
  });
  const requests = Object.keys(HANDLERS).filter((name) => name !== 'incident');
  expect([...reached]).toEqual(expect.arrayContaining([...requests, 'invalid', 'refused', '101', '400', '405']));
});
