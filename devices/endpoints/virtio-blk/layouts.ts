/** Sections are those of Virtio 1.2. */
import { bit, bits, layout, type Field } from '../../core/layout.js';
import { register, type Register } from '../../core/register.js';

export const REGISTER_SPACE = 0x200;
export const SECTOR = 512;
export const QUEUE_SIZE = 64;
/** The most bytes in one buffer, and the most data buffers in one request. */
export const SEGMENT_BYTES = 2 ** 20;
export const SEGMENTS = 16;

export const BLOCK_DEVICE = 2;
/** By word: SIZE_MAX and SEG_MAX; VERSION_1 and ACCESS_PLATFORM, without which Linux would pass the IOMMU by. */
export const FEATURES = [0b110, 0b11];

type Word = Register<{ value: Field<never> }>;

function word(offset: number): Word {
  return register(offset, { value: bits(31, 0) });
}

function constant(offset: number, reset = 0): Word {
  return register(offset, { value: bits(31, 0).with({ reset }) }, { access: 'ro' });
}

const ADDRESS = { byte: bits(11, 0), page: bits(63, 12) };

/** §4.2.2, and from 0x100 §5.2.4. */
export const REGISTERS = {
  MagicValue: constant(0x00, 0x74726976),
  Version: constant(0x04, 2),
  DeviceID: constant(0x08),
  VendorID: constant(0x0c, 0x1234),
  DeviceFeatures: constant(0x10),
  DeviceFeaturesSel: word(0x14),
  DriverFeatures: word(0x20),
  DriverFeaturesSel: word(0x24),
  QueueSel: word(0x30),
  QueueNumMax: constant(0x34),
  QueueNum: word(0x38),
  QueueReady: word(0x44),
  QueueNotify: word(0x50),
  InterruptStatus: register(0x60, { used: bit(0), configuration: bit(1) }, { access: 'ro' }),
  InterruptACK: register(0x64, { value: bits(1, 0) }, { access: 'wo' }),
  Status: register(0x70, {
    found: bits(1, 0),
    DRIVER_OK: bit(2),
    FEATURES_OK: bit(3),
    NEEDS_RESET: bit(6),
    FAILED: bit(7),
  }),
  QueueDesc: register(0x80, ADDRESS),
  QueueDriver: register(0x90, ADDRESS),
  QueueDevice: register(0xa0, ADDRESS),
  capacity: constant(0x100),
  size_max: constant(0x108, SEGMENT_BYTES),
  seg_max: constant(0x10c, SEGMENTS),
};

/** §2.7.5. */
export const DESCRIPTOR = layout({
  ...ADDRESS,
  len: bits(95, 64),
  NEXT: bit(96),
  WRITE: bit(97),
  next: bits(127, 112),
});
/** Where the index and the entries lie in both rings (§2.7.6, §2.7.8). */
export const RING = { index: 2, entries: 4 };

/** §5.2.6. */
export const REQUEST = layout({ type: bits(31, 0, { in: 0, out: 1 }), sector: bits(127, 64) });
export const STATUS = { ok: 0, error: 1, unsupported: 2 };
