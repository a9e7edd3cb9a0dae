/** The control device: a mailbox through which a Linux guest talks to whoever runs the machine. */
import { bits } from '../../core/layout.js';
import type { MmioHandler } from '../../core/mmio.js';
import { register } from '../../core/register.js';
import { RegisterFile } from '../../core/register-file.js';

export const CONTROL_SIZE = 0x10000;
const BUFFER = 0x8000;
export const MAX_MESSAGE = CONTROL_SIZE - BUFFER;

const REGISTERS = {
  ID: register(0x00, { value: bits(31, 0) }, { access: 'ro' }),
  VERSION: register(0x04, { value: bits(31, 0) }, { access: 'ro' }),
  CHECKPOINT: register(0x08, { any: bits(31, 0) }, { access: 'wo' }),
  SEND: register(0x0c, { length: bits(31, 0) }, { access: 'wo' }),
  REPLY: register(0x10, { length: bits(31, 0) }, { access: 'ro' }),
};

export interface ControlHost {
  checkpoint(): void;
  /** Answers a message with at most MAX_MESSAGE bytes. */
  exchange(message: Buffer): Buffer;
}

export class ControlDevice implements MmioHandler {
  private readonly registers = new RegisterFile(REGISTERS);
  private readonly buffer = Buffer.alloc(MAX_MESSAGE);

  constructor(host: ControlHost) {
    const { ID, VERSION, CHECKPOINT, SEND, REPLY } = REGISTERS;
    this.registers.preset(ID.value, Buffer.from('ILAB').readUInt32LE());
    this.registers.preset(VERSION.value, 1);
    this.registers.onWrite(CHECKPOINT, () => host.checkpoint());
    this.registers.onWrite(SEND, (write) => {
      const message = Buffer.from(this.buffer.subarray(0, write.written(SEND.length)));
      this.registers.set(REPLY.length, host.exchange(message).copy(this.buffer));
    });
  }

  read(offset: number, size: number): number {
    return offset < BUFFER ? this.registers.read(offset, size) : this.buffer.readUIntLE(offset - BUFFER, size);
  }

  write(offset: number, size: number, value: number): void {
    if (offset < BUFFER) this.registers.write(offset, size, value);
    else this.buffer.writeUIntLE(value % 256 ** size, offset - BUFFER, size);
  }
}
