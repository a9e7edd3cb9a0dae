/** The registers of `iommu-testdev`, which drivers written for QEMU's device of that name expect. */
import { bit, bits, layout } from '../../core/layout.js';

export const TESTDEV_IDS = { vendorId: 0x1b36, deviceId: 0x0005, revision: 0, classCode: 0x00ff00 } as const;
export const TESTDEV_COMPATIBLE = 'iommulab,iommu-testdev';
export const TESTDEV_SIZE = 4096;

/** What a request writes, as a repeated little-endian word. */
export const TESTDEV_PATTERN = 0x12345678;

export const TESTDEV = {
  trigger: 0x00,
  iovaLow: 0x04,
  iovaHigh: 0x08,
  length: 0x0c,
  result: 0x10,
  doorbell: 0x14,
  attributes: 0x18,
  physicalLow: 0x1c,
  physicalHigh: 0x20,
} as const;

export const TESTDEV_RESULT = {
  success: 0,
  idle: 0xffffffff,
  /** Armed, or waiting for its DMA. */
  busy: 0xfffffffe,
  badLength: 0xdead0001,
  writeFailed: 0xdead0002,
  readFailed: 0xdead0003,
  mismatch: 0xdead0004,
  notArmed: 0xdead0005,
  badAttributes: 0xdead0006,
} as const;

export const TESTDEV_ATTRIBUTES = layout({
  Secure: bit(0),
  Space: bits(2, 1, { secure: 0, nonSecure: 1 }),
  SpaceValid: bit(3),
});
