import assert from 'node:assert/strict';
import { scenario } from 'iommulab';

export default scenario('the stamper writes its text', { machine: 'stamper.yaml' }, ({ host }) => {
  const stamper = host.device('stamper0');
  const page = host.attachNewDomain(stamper).map({ size: 4096, access: 'rw' });
  let interrupts = 0;
  stamper.enable();
  stamper.requestInterrupts({}, () => interrupts++);

  const { base } = stamper.registers();
  stamper.bus.write64(base, page.iova);
  stamper.bus.write(base + 8, 4, 1);
  host.wait('the interrupt', () => interrupts > 0);
  assert.equal(Buffer.from(page.bytes).toString('utf8', 0, 16), 'through the SMMU');
});
