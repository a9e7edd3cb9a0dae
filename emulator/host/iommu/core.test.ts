import { describe, expect, test, vi } from 'vitest';
import { createMachine } from '../../machine/create.js';
import { HostError } from '../errno.js';
import { Host } from '../host.js';
import { boot, sharedGroups } from '../testing/boot.js';
import { mergeRegions } from './reserved.js';

const PAGE = 4096;
const PAIR = ['dma-engine,id=a,addr=3.0', 'dma-engine,id=b,addr=3.1'];
const SWITCH = (ports) => [
  'root-port,id=rp',
  'switch,id=sw,bus=rp',
  ...[0, 1].flatMap((n) => [`switch-port,id=p${n},bus=sw${ports}`, `dma-engine,id=d${n},bus=p${n}`]),
];

describe.each(['smmuv3', 'vtd'])('groups on %s', (board) => {
  test.each([
    ['separate slots', ['edu', 'edu'], []],
    ['functions without ACS', PAIR, [['a', 'b']]],
    ['functions with ACS', PAIR.map((each) => `${each},acs=true`), []],
    ['a port without ACS', ['root-port,id=rp,acs=false', 'dma-engine,id=a,bus=rp,numvfs=1'], [['a', 'a.vf0', 'rp']]],
    ['a port with ACS', ['root-port,id=rp', 'dma-engine,id=a,bus=rp,numvfs=1'], []],
    ['a switch with ACS', SWITCH(''), []],
    [
      'a switch without ACS',
      SWITCH(',acs=false'),
      [
        ['d0', 'p0'],
        ['d1', 'p1'],
      ],
    ],
    [
      'a function that ties two groups together',
      [`${PAIR[0]},acs=true`, PAIR[1], 'dma-engine,id=c,addr=3.2,quirk=dma-function-0'],
      [['a', 'b', 'c']],
    ],
    ['a DMA alias', [`${PAIR[0]},acs=true`, `${PAIR[1]},acs=true,quirk=dma-function-0`], [['a', 'b']]],
  ])('%s', (_, devices, groups) => {
    expect(sharedGroups(boot(devices, { board }))).toEqual(groups);
  });

  test('a function whose DMA carries an absent function number is still translated', async () => {
    const host = boot(['dma-engine,id=a,quirk=dma-function-1,ats=false,pri=false'], { board });
    const page = host.attachNewDomain('a').map({ size: PAGE });
    await host.testDevice().fill(page.iova, 5, 4);
    expect(page.bytes[0]).toBe(5);
    await expect(host.testDevice().fill(0x5000, 5, 4)).rejects.toMatchObject({ fault: 'translation', device: 'a' });
  });
});

describe('attaching a group', () => {
  test('when one device refuses, all keep the old domain', async () => {
    const host = boot(PAIR);
    const old = host.attachNewDomain('a');
    const page = old.map({ size: PAGE });
    const next = host.createDomain('a');
    vi.spyOn(host.device('b').member.handle, 'attach').mockImplementationOnce(() => {
      throw new HostError('EIO', 'broken');
    });
    expect(() => host.device('a').group.replace(next)).toThrow('EIO');
    expect(host.device('a').group.domain).toBe(old);
    await host.testDevice('a').fill(page.iova, 1, 4);
    next.destroy();
    expect(() => next.map({ size: PAGE })).toThrow('ENOENT');
    expect(() => host.device('a').group.replace(next)).toThrow('ENOENT');
  });

  test('a domain with no room for the MSI doorbell is refused, and interrupts go on', () => {
    const host = boot(['dma-engine,id=a']);
    const [device, domain] = [host.testDevice(), host.createDomain('a')];
    const handler = vi.fn();
    device.onInterrupt(handler);
    domain.map({ iova: 0, size: 2 ** 30, physical: 2 ** 30 });
    expect(() => device.group.attach(domain)).toThrow('ENOSPC');
    domain.destroy();
    device.raiseInterrupt();
    expect(handler).toHaveBeenCalledOnce();
  });

  test('attach does not replace, and the default domain changes only while the group is idle', () => {
    const host = boot(PAIR, { defaultDomain: 'deferred' });
    const { group } = host.device('a');
    const before = host.usage;
    group.attach(host.createDomain('a'));
    const attached = group.domain;
    expect(() => group.attach('identity')).toThrow('EBUSY');
    expect(() => group.setDefaultDomain('strict')).toThrow('EBUSY');
    group.detach();
    attached.destroy();
    host.device('b').bindDriver({ name: 'net' });
    expect(() => group.setDefaultDomain('strict')).toThrow('EBUSY');
    host.device('b').unbindDriver();
    expect(group.defaultDomainType).toBe('deferred');
    for (const type of ['identity', 'strict']) {
      group.setDefaultDomain(type);
      expect([group.defaultDomainType, group.domain]).toEqual([type, group.defaultDomain]);
    }
    expect(host.usage).toEqual(before);
  });

  test('a domain serves only the IOMMU that it was made for', () => {
    const board = {
      version: 1,
      name: 'two',
      cpu: 'arm64',
      ram: [{ base: 0x40000000, size: '64 MiB' }],
      iommus: [0, 1].map((n) => ({ id: `smmu${n}`, type: 'smmuv3', base: 0x24000000 + n * 0x100000 })),
      platform: { window: { base: 0x25000000, size: '1 MiB' } },
    };
    const host = boot(['dma-engine,id=a,iommu=smmu0', 'dma-engine,id=b,iommu=smmu1', 'dma-engine,id=c,iommu=none'], {
      board,
    });
    expect(() => host.device('b').group.attach(host.createDomain('a'))).toThrow('EINVAL');
    expect(() => host.createDomain('c')).toThrow('ENODEV: c is not behind an IOMMU');
  });

  test('PASIDs are checked against the device, and cannot be freed in use', () => {
    const host = boot(['dma-engine,id=a,pasidBits=2', 'edu,id=e']);
    expect([0, 0, 0].map(() => host.allocatePasid('a'))).toEqual([1, 2, 3]);
    expect(() => host.allocatePasid('a')).toThrow('ENOSPC');
    expect(() => host.allocatePasid('e')).toThrow('EOPNOTSUPP');
    for (const pasid of [0, 4]) expect(() => host.attachNewDomain('a', { pasid })).toThrow('EINVAL');
    const domain = host.attachNewDomain('a', { pasid: 3 });
    expect(() => host.device('a').group.attachPasid(3, domain)).toThrow('EBUSY');
    expect(() => host.freePasid(3)).toThrow('EBUSY');
    host.device('a').group.detachPasid(3);
    host.freePasid(3);
    expect(host.allocatePasid('a')).toBe(3);
  });
});

describe('ownership', () => {
  test('kernel drivers and users keep each other out, and the stub does not count', () => {
    const host = boot(PAIR);
    const [a, b, user] = [host.device('a'), host.device('b'), {}];
    b.bindDriver({ name: 'net' });
    expect(a.group.owner).toBe('kernel');
    expect(() => a.group.claim(user)).toThrow(/EPERM: b in group \d is bound to net/);
    b.unbindDriver();
    host.vfio.detach(b, 'stub');
    a.group.claim(user);
    expect([a.group.owner, a.group.domain]).toEqual(['user', 'blocking']);
    expect(() => a.bindDriver({ name: 'net' })).toThrow('EBUSY');
    expect(() => a.group.claim({})).toThrow('EPERM');
    expect(() => host.attachNewDomain(a)).toThrow('EBUSY');
    a.group.release(user);
    expect([a.group.owner, a.group.domain]).toEqual(['none', a.group.defaultDomain]);
  });

  test("a card plugged into a user's group gets the user's domain, and no kernel driver", async () => {
    const host = boot([
      'root-port,id=p0,addr=3.0,acs=false',
      'root-port,id=p1,addr=3.1,acs=false',
      'dma-engine,id=a,bus=p0',
    ]);
    const events = [];
    host.deviceEvents.subscribe(({ kind, device }) =>
      events.push(`${kind} ${device.id} ${device.member !== undefined}`),
    );
    const memory = host.allocate(PAGE);
    const iommufd = host.openIommufd();
    const ioas = iommufd.createIoas();
    const iova = ioas.map(memory);
    iommufd.bind('a').attach(ioas);

    const late = host.plug('dma-engine,id=late,bus=p1');
    expect(() => late.bindDriver({ name: 'net' })).toThrow('EBUSY');
    await host.testDevice(late).fill(iova, 3, 4);
    expect(memory.bytes[0]).toBe(3);
    host.unplug(late);
    expect(events).toEqual(['added late true', 'leaving late true', 'left late false']);
    expect(() => late.group).toThrow('ENODEV: late has left the machine');
  });

  test('a device that firmware uses keeps its direct mapping, and cannot be claimed', () => {
    const host = new Host(createMachine('vtd'));
    const { group } = host.device('firmware0');
    const { base } = group.reservedRegions.find(({ kind }) => kind === 'direct');
    expect(group.defaultDomain.translate(base)).toBe(base);
    expect(() => group.claim({})).toThrow('EINVAL');
    expect(() => host.allocate(PAGE, { from: base, below: base + PAGE })).toThrow('ENOMEM');
  });

  test('reserved regions of one kind are joined', () => {
    const region = (kind, base, size) => ({ kind, base, size });
    const regions = [
      region('direct', 30, 5),
      region('msi', 12, 4),
      region('direct', 10, 10),
      region('direct', 20, 2),
      region('direct', 11, 2),
    ];
    expect(mergeRegions(regions)).toEqual([region('direct', 10, 12), region('msi', 12, 4), region('direct', 30, 5)]);
  });
});

describe('mapping', () => {
  test('a map that runs out of memory for tables leaves nothing', () => {
    const host = boot(['dma-engine']);
    const domain = host.attachNewDomain(host.testDevice());
    const spare = host.allocate(4 * PAGE);
    for (let size = 2 ** 28; size >= PAGE;) {
      try {
        host.allocate(size, { align: PAGE });
      } catch {
        size /= 2;
      }
    }
    spare.free();
    const before = host.usage;
    expect(() => domain.map({ iova: 0, size: 2 ** 24, physical: PAGE })).toThrow('ENOMEM');
    expect([domain.translate(0), host.usage]).toEqual([undefined, before]);
  });

  test('a scattered map that meets a mapping is undone, and leaves that one', () => {
    const domain = boot(['edu,id=a']).attachNewDomain('a');
    const obstacle = domain.map({ iova: 0x12000, size: PAGE });
    const segments = [0, 2, 4].map((page) => ({ physical: page * PAGE, size: PAGE }));
    expect(() => domain.mapScattered(segments, { iova: 0x10000 })).toThrow('EEXIST');
    expect([0x10000, 0x11000, 0x12000].map((iova) => domain.translate(iova))).toEqual([
      undefined,
      undefined,
      obstacle.physical,
    ]);
  });

  test('unmaps are gathered into one invalidation, and deferred ones wait for the 256th', () => {
    const host = boot(['edu,id=a']);
    for (const flush of ['strict', 'deferred']) {
      const domain = host.attachNewDomain('a', { flush });
      const pages = Array.from({ length: 256 }, () => domain.map({ size: PAGE, physical: 0 }));
      const spy = vi.spyOn(domain.hardware, flush === 'strict' ? 'invalidate' : 'invalidateAll');
      domain.unmap(pages.slice(1));
      expect(spy).toHaveBeenCalledTimes(flush === 'strict' ? 1 : 0);
      domain.unmap(pages[0]);
      expect(spy).toHaveBeenCalledTimes(flush === 'strict' ? 2 : 1);
    }
  });

  test.each([
    [{ size: 0 }, 'EINVAL'],
    [{ size: 100 }, 'EINVAL: the size 0x64 is not a multiple of 4 KiB'],
    [{ size: PAGE, iova: -PAGE }, 'EINVAL'],
    [{ size: PAGE, iova: NaN }, 'EINVAL'],
    [{ size: PAGE, iova: 2n ** 64n }, 'EOVERFLOW'],
    [{ size: PAGE, iova: 2n ** 64n - 4096n }, 'ERANGE'],
    [{ size: PAGE, physical: 2 ** 52 }, 'ERANGE'],
    [{ size: PAGE, access: 'x' }, 'EINVAL'],
    [{ size: 2 ** 40 }, 'ENOMEM'],
  ])('%o is refused', (request, error) => {
    const host = boot(['edu,id=a']);
    const domain = host.attachNewDomain('a');
    const before = host.usage;
    expect(() => domain.map(request)).toThrow(error);
    expect(host.usage).toEqual(before);
  });

  test('what a fault handler throws fails the transfer that it was for', async () => {
    const host = boot(['dma-engine,id=a']);
    host.attachNewDomain('a', { onPageFault: () => Promise.reject(new Error('no swap')) });
    await expect(host.testDevice().fill(0x1000, 1, 4)).rejects.toThrow('no swap');
  });
});
