import { expect, test, vi } from 'vitest';
import { ControlDevice } from './control.js';

test('a message is answered in place, and a write to CHECKPOINT is passed on', () => {
  const checkpoint = vi.fn();
  const device = new ControlDevice({ checkpoint, exchange: (message) => Buffer.concat([message, message]) });
  expect([device.read(0x00, 4), device.read(0x04, 4)]).toEqual([0x42414c49, 1]);

  device.write(0x8000, 4, 0xff030201);
  device.write(0x0c, 4, 3);
  expect([device.read(0x10, 4), device.read(0x8000, 4), device.read(0x8004, 2)]).toEqual([6, 0x01030201, 0x0302]);
  expect(checkpoint).not.toHaveBeenCalled();
  device.write(0x08, 4, 0);
  expect(checkpoint).toHaveBeenCalledOnce();
});

test('a message and its reply are cut to the buffer', () => {
  const exchange = vi.fn((_: Buffer) => Buffer.alloc(0x9000));
  const device = new ControlDevice({ checkpoint: vi.fn(), exchange });
  device.write(0x0c, 4, 0xffffffff);
  expect([exchange.mock.calls[0][0].length, device.read(0x10, 4)]).toEqual([0x8000, 0x8000]);
});
