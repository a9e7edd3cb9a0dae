/** The data structures of the Identify command (§5.15) and the log pages (§5.14). */
import { createHash } from 'node:crypto';
import { PAGE_SIZE } from '../../core/bits.js';
import { bits, bytesOf, layout, type Field } from '../../core/layout.js';
import { ALL_NAMESPACES, CommandError, ENTRY_SIZES, GET_LOG_PAGE, IDENTIFY, refuseIf, VERSION } from './layouts.js';
import { MAX_ASYNC_REQUESTS, MAX_TRANSFER, type Session } from './session.js';
import { PRIMARY_ID, PRIVATE_RESOURCES, RESOURCES_PER_SECONDARY } from './subsystem.js';

export const VENDOR_ID = 0x1234;
/** Private namespaces need no unique ID where there is no namespace management (§6.1.6). */
export const NAMESPACE_ID = 1;
/** In kelvin. */
export const TEMPERATURE = { now: 313, warning: 343, critical: 373 };

const SIZE = 4096;
const FIRMWARE_REVISION = '1.0';
const MAX_LISTED_SECONDARIES = 127;

/** As the specification's figures give them: the last byte, then the first. */
const bytes = (last: number, first = last): Field<never> => bits(8 * last + 7, 8 * first);

const CONTROLLER = layout(
  {
    VID: bytes(1, 0),
    SSVID: bytes(3, 2),
    CMIC: bytes(76),
    MDTS: bytes(77),
    CNTLID: bytes(79, 78),
    VER: bytes(83, 80),
    CNTRLTYPE: bytes(111),
    OACS: bytes(257, 256),
    AERL: bytes(259),
    FRMW: bytes(260),
    LPA: bytes(261),
    WCTEMP: bytes(267, 266),
    CCTEMP: bytes(269, 268),
    SQES: bytes(512),
    CQES: bytes(513),
    NN: bytes(519, 516),
    VWC: bytes(525),
    SGLS: bytes(539, 536),
  },
  SIZE,
);
const TEXT = { SN: [4, 20], MN: [24, 40], FR: [64, 8], SUBNQN: 768 } as const;
const CMIC = { severalControllers: 1 << 1, virtualFunction: 1 << 2 };
const OACS_VIRTUALIZATION = 1 << 7;
const ONE_READ_ONLY_SLOT = 0b011;
const LPA_EXTENDED_DATA = 1 << 2;
const VWC_PRESENT_AND_BROADCAST_FLUSH = 0b111;
const SGLS = { supported: 1, bitBucket: 1 << 16 };

const NAMESPACE = layout({ NSZE: bytes(7, 0), NCAP: bytes(15, 8), NUSE: bytes(23, 16), LBADS: bytes(130) }, SIZE);
const UUID_DESCRIPTOR = { type: 3, length: 16 };

const PRIMARY_CAPABILITIES = layout(
  {
    CNTLID: bytes(1, 0),
    CRT: bytes(4),
    VQFRT: bytes(35, 32),
    VQRFA: bytes(39, 36),
    VQRFAP: bytes(41, 40),
    VQPRT: bytes(43, 42),
    VQFRSM: bytes(45, 44),
    VQGRAN: bytes(47, 46),
    VIFRT: bytes(67, 64),
    VIRFA: bytes(71, 68),
    VIRFAP: bytes(73, 72),
    VIPRT: bytes(75, 74),
    VIFRSM: bytes(77, 76),
    VIGRAN: bytes(79, 78),
  },
  SIZE,
);
const SECONDARY_ENTRY = layout(
  { SCID: bytes(1, 0), PCID: bytes(3, 2), SCS: bytes(4), VFN: bytes(9, 8), NVQ: bytes(11, 10), NVI: bytes(13, 12) },
  32,
);

const HEALTH_LOG = layout(
  {
    Temperature: bytes(2, 1),
    AvailableSpare: bytes(3),
    DataUnitsRead: bytes(39, 32),
    DataUnitsWritten: bytes(55, 48),
    HostReads: bytes(71, 64),
    HostWrites: bytes(87, 80),
  },
  512,
);
const DATA_UNIT = 512_000;
const ERROR_ENTRY_BYTES = 64;

function withText(words: Uint32Array, ...texts: [text: string, offset: number, paddedTo?: number][]): Uint8Array {
  const data = Buffer.from(words.buffer);
  for (const [text, offset, length = 0] of texts) data.write(text.padEnd(length), offset, 'latin1');
  return data;
}

/** A name-based UUID, so that it is the same in every run. */
function uuidOf(name: string): Buffer {
  const uuid = createHash('sha1').update(name).digest().subarray(0, 16);
  uuid[6] = (uuid[6] & 0x0f) | 0x50;
  uuid[8] = (uuid[8] & 0x3f) | 0x80;
  return uuid;
}

function controller({ subsystem, controllerId }: Session): Uint8Array {
  const { serial, totalVfs } = subsystem.options;
  const isPrimary = controllerId === PRIMARY_ID;
  const words = CONTROLLER.encode({
    VID: VENDOR_ID,
    SSVID: VENDOR_ID,
    CMIC: (totalVfs > 0 ? CMIC.severalControllers : 0) | (isPrimary ? 0 : CMIC.virtualFunction),
    MDTS: Math.log2(MAX_TRANSFER / PAGE_SIZE),
    CNTLID: controllerId,
    VER: VERSION,
    CNTRLTYPE: 1,
    OACS: isPrimary && totalVfs > 0 ? OACS_VIRTUALIZATION : 0,
    AERL: MAX_ASYNC_REQUESTS - 1,
    FRMW: ONE_READ_ONLY_SLOT,
    LPA: LPA_EXTENDED_DATA,
    WCTEMP: TEMPERATURE.warning,
    CCTEMP: TEMPERATURE.critical,
    SQES: ENTRY_SIZES.submission * 0x11,
    CQES: ENTRY_SIZES.completion * 0x11,
    NN: NAMESPACE_ID,
    VWC: VWC_PRESENT_AND_BROADCAST_FLUSH,
    SGLS: SGLS.supported | SGLS.bitBucket,
  });
  const uuid = uuidOf(serial)
    .toString('hex')
    .replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
  return withText(
    words,
    [serial, ...TEXT.SN],
    ['iommulab NVMe', ...TEXT.MN],
    [FIRMWARE_REVISION, ...TEXT.FR],
    [`nqn.2014-08.org.nvmexpress:uuid:${uuid}`, TEXT.SUBNQN],
  );
}

function primaryCapabilities({ subsystem }: Session): Uint8Array {
  const words = PRIMARY_CAPABILITIES.encode({
    CNTLID: PRIMARY_ID,
    CRT: 0b11,
    VQFRT: subsystem.flexibleTotal,
    VQRFA: subsystem.assignedToSecondaries('queue'),
    VQRFAP: subsystem.primaryShare.queue,
    VQPRT: PRIVATE_RESOURCES,
    VQFRSM: RESOURCES_PER_SECONDARY,
    VQGRAN: 1,
    VIFRT: subsystem.flexibleTotal,
    VIRFA: subsystem.assignedToSecondaries('interrupt'),
    VIRFAP: subsystem.primaryShare.interrupt,
    VIPRT: PRIVATE_RESOURCES,
    VIFRSM: RESOURCES_PER_SECONDARY,
    VIGRAN: 1,
  });
  return bytesOf(words);
}

function secondaryList({ subsystem }: Session, firstId: number): Uint8Array {
  const listed = subsystem.secondaries.filter(({ id }) => id >= firstId).slice(0, MAX_LISTED_SECONDARIES);
  const data = new Uint8Array(SIZE);
  data[0] = listed.length;
  listed.forEach(({ id, online, resources }, index) => {
    const entry = { SCID: id, PCID: PRIMARY_ID, SCS: online, VFN: id, NVQ: resources.queue, NVI: resources.interrupt };
    data.set(bytesOf(SECONDARY_ENTRY.encode(entry)), (index + 1) * SECONDARY_ENTRY.bytes);
  });
  return data;
}

export function identify(session: Session, command: Uint32Array): Uint8Array {
  const { subsystem, controllerId } = session;
  const { serial, blockSize, totalVfs } = subsystem.options;
  const namespaceId = IDENTIFY.NSID.get(command);
  const structure = IDENTIFY.CNS.nameOf(IDENTIFY.CNS.get(command));
  const data = Buffer.alloc(SIZE);
  switch (structure) {
    case 'controller':
      return controller(session);
    case 'namespace': {
      refuseIf(namespaceId !== NAMESPACE_ID, 'invalidNamespace');
      const blocks = subsystem.namespaceOf(controllerId).size / blockSize;
      return bytesOf(NAMESPACE.encode({ NSZE: blocks, NCAP: blocks, NUSE: blocks, LBADS: Math.log2(blockSize) }));
    }
    case 'activeNamespaces':
      refuseIf(namespaceId >= ALL_NAMESPACES - 1, 'invalidNamespace');
      if (namespaceId < NAMESPACE_ID) data.writeUInt32LE(NAMESPACE_ID);
      return data;
    case 'namespaceIds':
      refuseIf(namespaceId !== NAMESPACE_ID, 'invalidNamespace');
      data.set([UUID_DESCRIPTOR.type, UUID_DESCRIPTOR.length, 0, 0, ...uuidOf(`${serial}/${controllerId}`)]);
      return data;
    case 'primaryCapabilities':
    case 'secondaryList':
      refuseIf(controllerId !== PRIMARY_ID || totalVfs === 0, 'invalidField');
      return structure === 'secondaryList'
        ? secondaryList(session, IDENTIFY.CNTID.get(command))
        : primaryCapabilities(session);
    default:
      throw new CommandError('invalidField');
  }
}

/** A whole log page. No completion sets its More bit, so the error log stays empty. */
export function logPage({ statistics }: Session, command: Uint32Array): Uint8Array {
  switch (GET_LOG_PAGE.LID.nameOf(GET_LOG_PAGE.LID.get(command))) {
    case 'error':
      return new Uint8Array(ERROR_ENTRY_BYTES);
    case 'health':
      return bytesOf(
        HEALTH_LOG.encode({
          Temperature: TEMPERATURE.now,
          AvailableSpare: 100,
          DataUnitsRead: Math.ceil(statistics.bytesRead / DATA_UNIT),
          DataUnitsWritten: Math.ceil(statistics.bytesWritten / DATA_UNIT),
          HostReads: statistics.reads,
          HostWrites: statistics.writes,
        }),
      );
    case 'firmware':
      // Slot 1 is active, and its revision follows at byte 8.
      return withText(new Uint32Array(128).fill(1, 0, 1), [FIRMWARE_REVISION, 8, 8]);
    default:
      throw new CommandError('invalidLogPage');
  }
}
