import { VfioUserClient } from 'iommulab';

const client = await VfioUserClient.connect(process.argv[2]);
const registers = client.region(0);
await client.config.write16(0x04, 0x6); // memory decoding and bus mastering

const memory = client.allocate(4096);
await client.map(0x10000, memory);
const [done] = await client.enableInterrupts('msi');

async function transfer(source: number, destination: number, command: number): Promise<void> {
  await registers.write64(0x80, source);
  await registers.write64(0x88, destination);
  await registers.write64(0x90, 16);
  await registers.write64(0x98, command | 0x5); // run, and interrupt at the end
  await done.wait();
  await registers.write32(0x64, 0x100); // acknowledge
}

memory.write('through an IOMMU');
await transfer(0x10000, 0x40000, 0); // into the device's buffer
await transfer(0x40000, 0x10800, 2); // and back out
console.log(memory.toString('utf8', 0x800, 0x810));
client.close();
