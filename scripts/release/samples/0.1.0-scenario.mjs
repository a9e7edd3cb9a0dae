// A user's scenario file, written against the first release. It causes every kind of event, a finding and a failure.
import { saveSnapshot, scenario } from 'iommulab';

export default [
  scenario('eventful', async ({ machine, host }) => {
    const device = host.testDevice();
    const domain = host.attachNewDomain(device);
    const page = domain.map({ iova: 0x10000, size: 4096 });
    domain.map({ iova: 0x30000, size: 4096 });
    await device.fill(0x10000, 0xab, 64);
    saveSnapshot(machine, `${machine.name}.snapshot`);
    console.log(`device ${machine.name} ${device.id}`);
    await device.fill(0x20000, 0xcd, 64).catch(() => undefined);
    domain.unmap(page);

    let leaf = 0;
    const walks = machine.trace.walk.events.subscribe(({ physical }) => (leaf = physical));
    await device.fill(0x30000, 0xef, 64);
    walks.unsubscribe();
    machine.memory.write(leaf, 4, 0);
    machine.checkpoint();
    machine.memory.write(Number(machine.describe().iommus[0].base) + 0xff0, 4, 1);
  }),
  scenario('failing', ({ host }) => {
    host.attachNewDomain(host.testDevice());
    return host.testDevice().fill(0x20000, 0, 64);
  }),
];
