/** The OMAP MMU's faults, its software-loaded TLB and its gates. */
import assert from 'node:assert/strict';
import { scenario, type Machine, type PageFault } from 'iommulab';
import { baseOf, MiB, PAGE, whileClosed } from '../short-descriptor/soc.js';

const iommu = 'omap';
const MMU = 'dsp1-mmu0';
const IOVA = 0x12340000;
const REGISTERS = { REVISION: 0x00, LOCK: 0x50, LD_TLB: 0x54, CAM: 0x58, RAM: 0x5c };
const DSP_SYS_MMU_CONFIG = 0x18;
const CAM_FLAGS = { section: 0, smallPage: 2, valid: 4, preserved: 8 };

/** Loads the TLB behind the driver's back, and locks the slot. */
function pin(machine: Machine, slot: number, cam: number, physical: number): void {
  const base = baseOf(machine, MMU);
  machine.memory.write(base + REGISTERS.LOCK, 4, ((slot + 1) << 10) | (slot << 4));
  machine.memory.write(base + REGISTERS.CAM, 4, cam + CAM_FLAGS.valid);
  machine.memory.write(base + REGISTERS.RAM, 4, physical);
  machine.memory.write(base + REGISTERS.LD_TLB, 4, 1);
}

export default [
  scenario('OMAP: a translation fault holds the access until its page is mapped', { iommu }, async (context) => {
    const { host, device } = context;
    let fault: PageFault | undefined;
    const domain = host.attachNewDomain(device, { onPageFault: (each) => void (fault = each) });
    let ended = false;
    const fill = device.fill(IOVA + 0x123, 0x5a, 4).finally(() => (ended = true));
    await host.until('the fault', () => fault !== undefined);
    host.run(1e6);
    assert.deepEqual([ended, fault?.iova, fault?.write], [false, BigInt(IOVA + 0x123), true]);

    const page = domain.map({ iova: IOVA, size: PAGE });
    fault?.respond('success');
    await fill;
    assert.equal(page.bytes[0x123], 0x5a);
  }),

  scenario('OMAP: a held access that is refused ends in a bus error', { iommu }, async ({ host, device }) => {
    const page = host.attachNewDomain(device, { onPageFault: () => 'invalid' }).map({ size: PAGE });
    await assert.rejects(device.checksum(IOVA, 4), { fault: 'translation', iova: BigInt(IOVA), write: false });
    await device.fill(page.iova, 1, 4);
    assert.equal(page.bytes[0], 1);
  }),

  scenario('OMAP: with the walker off, the driver answers each TLB miss', { iommu }, async (context) => {
    const { machine, host, device } = context;
    const domain = host.attachNewDomain(device, { format: { walker: false } });
    const mappings = [40 * PAGE, MiB].map((size) => domain.map({ size, pageSize: size === MiB ? MiB : PAGE }));
    for (const { iova, bytes } of mappings) {
      await device.fill(iova, 7, 40 * PAGE);
      assert.ok(bytes.subarray(0, 40 * PAGE).every((byte) => byte === 7));
    }
    const { TLBMISS, tableReads } = machine.counters(MMU);
    assert.ok(TLBMISS > 40 && tableReads === 0);
    domain.unmap(mappings[1]);
    await assert.rejects(device.fill(mappings[1].iova, 0, 4), { reason: 'TLBMISS', iova: mappings[1].iova });
  }),

  scenario('OMAP: a locked and preserved entry outlasts other pages and a global flush', { iommu }, async (context) => {
    const { machine, host, device } = context;
    const domain = host.attachNewDomain(device);
    const memory = host.allocate(PAGE);
    pin(machine, 0, IOVA + CAM_FLAGS.smallPage + CAM_FLAGS.preserved, memory.physical);
    const others = domain.map({ size: 100 * PAGE, pageSize: PAGE });
    await device.fill(others.iova, 1, others.size);
    domain.unmap(others);
    await device.fill(IOVA, 9, 4);
    assert.equal(memory.bytes[0], 9);
  }),

  scenario('OMAP: two entries for one address are a multi-hit fault', { iommu }, async ({ machine, host, device }) => {
    host.attachNewDomain(device);
    const { physical } = host.allocate(MiB);
    pin(machine, 0, 16 * MiB + CAM_FLAGS.section, physical);
    pin(machine, 1, 16 * MiB + PAGE + CAM_FLAGS.smallPage, physical);
    await device.fill(16 * MiB, 1, 4);
    await assert.rejects(device.fill(16 * MiB + PAGE, 1, 4), { reason: 'MULTIHITFAULT' });
  }),

  scenario('OMAP: a walk that aborts is a table-walk fault', { iommu }, async ({ machine, host, device }) => {
    const page = host.attachNewDomain(device).map({ size: PAGE });
    machine.inject(`walk-abort,target=${MMU}`);
    await assert.rejects(device.fill(page.iova, 1, 4), { fault: 'walk', reason: 'TABLEWALKFAULT' });
    await device.fill(page.iova, 2, 4);
    assert.equal(page.bytes[0], 2);
  }),

  scenario(
    "OMAP: each of a DSP's MMUs has its own enable bit, which the driver sets",
    {
      iommu,
      devices: ['dma-engine,id=core', 'dma-engine,id=edma'],
      set: { 'dsp1.mmusEnabled': false },
      suppress: ['register-sequence'],
    },
    async ({ machine, host }) => {
      const devices = [host.testDevice('core'), host.testDevice('edma')];
      const memory = host.allocate(PAGE);
      const pages = devices.map((device) => host.attachNewDomain(device).map({ iova: memory.physical, size: PAGE }));
      const config = baseOf(machine, 'dsp1') + DSP_SYS_MMU_CONFIG;
      assert.equal(machine.memory.read(config, 4), 0x11);
      machine.memory.write(config, 4, 0x01);
      for (const [index, device] of devices.entries()) await device.fill(memory.physical, index + 1, 4);
      assert.deepEqual([pages[0].bytes[0], pages[1].bytes[0], memory.bytes[0]], [1, 0, 2]);
    },
  ),

  scenario("OMAP: the DSP's abort bit ends a held access", { iommu }, async ({ machine, host, device }) => {
    let held = false;
    host.attachNewDomain(device, { onPageFault: () => void (held = true) });
    const refused = assert.rejects(device.fill(IOVA, 1, 4), { name: 'DmaError' });
    await host.until('the fault', () => held);
    machine.memory.write(baseOf(machine, 'dsp1') + DSP_SYS_MMU_CONFIG, 4, 0x111);
    await refused;
  }),

  scenario(
    'OMAP: without its clock an MMU answers nothing, and loses nothing',
    { iommu, suppress: ['unclocked-access'] },
    async ({ machine, host, device }) => {
      const page = host.attachNewDomain(device).map({ size: PAGE });
      const revision = (): number => machine.memory.read(baseOf(machine, MMU) + REGISTERS.REVISION, 4);
      await whileClosed(machine, 'dsp1-clock', async () => {
        assert.equal(revision(), 0);
        await assert.rejects(device.fill(page.iova, 1, 4), { fault: 'unreported' });
      });
      assert.equal(revision(), 0x30);
      await device.fill(page.iova, 2, 4);
      assert.equal(page.bytes[0], 2);
    },
  ),

  scenario('OMAP: after a reset of the DSP, addresses are physical until an attach', { iommu }, async (context) => {
    const { machine, host, device } = context;
    const domain = host.attachNewDomain(device);
    const memory = host.allocate(PAGE);
    const page = domain.map({ iova: memory.physical, size: PAGE });
    await whileClosed(machine, 'dsp1-reset');
    await device.fill(page.iova, 1, 4);
    device.group.detach();
    device.group.attach(domain);
    await device.fill(page.iova, 2, 4);
    assert.deepEqual([memory.bytes[0], page.bytes[0]], [1, 2]);
  }),
];
