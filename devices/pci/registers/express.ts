/** The PCI Express capability, version 2 (PCIe §7.5.3). Offsets count from the capability's start. */
import { bit, bits } from '../../core/layout.js';
import { register } from '../../core/register.js';
import { CAPABILITY_HEADER } from './header.js';
import { RO, RO_WORD, RW1C, RW1C_WORD, RWS, WORD } from './rules.js';

export const PORT_TYPE = {
  endpoint: 0,
  legacyEndpoint: 1,
  rootPort: 4,
  upstreamPort: 5,
  downstreamPort: 6,
  expressToPci: 7,
  pciToExpress: 8,
  integratedEndpoint: 9,
  eventCollector: 10,
} as const;

export type PortType = keyof typeof PORT_TYPE;

const INDICATOR = { on: 1, blink: 2, off: 3 };

export const EXPRESS = {
  Header: CAPABILITY_HEADER,
  Capabilities: register(
    0x02,
    {
      Version: bits(3, 0).with({ reset: 2 }),
      PortType: bits(7, 4, PORT_TYPE),
      SlotImplemented: bit(8),
      InterruptMessage: bits(13, 9),
    },
    RO_WORD,
  ),
  DeviceCapabilities: register(
    0x04,
    {
      MaxPayloadSupported: bits(2, 0).with({ reset: 1 }),
      ExtendedTag: bit(5).with({ reset: 1 }),
      RoleBasedErrors: bit(15).with({ reset: 1 }),
      FunctionLevelReset: bit(28),
    },
    RO,
  ),
  DeviceControl: register(
    0x08,
    {
      CorrectableReporting: bit(0),
      NonFatalReporting: bit(1),
      FatalReporting: bit(2),
      UnsupportedRequestReporting: bit(3),
      RelaxedOrdering: bit(4).with({ reset: 1 }),
      MaxPayload: bits(7, 5),
      ExtendedTag: bit(8),
      NoSnoop: bit(11).with({ reset: 1 }),
      MaxReadRequest: bits(14, 12).with({ reset: 2 }),
      InitiateFlr: bit(15).with({ access: 'wo' }),
    },
    WORD,
  ),
  DeviceStatus: register(
    0x0a,
    {
      CorrectableDetected: bit(0),
      NonFatalDetected: bit(1),
      FatalDetected: bit(2),
      UnsupportedRequestDetected: bit(3),
      TransactionsPending: bit(5).with(RO),
    },
    RW1C_WORD,
  ),
  LinkCapabilities: register(
    0x0c,
    {
      MaxSpeed: bits(3, 0),
      MaxWidth: bits(9, 4),
      LinkActiveReporting: bit(20),
      AspmOptionality: bit(22),
      PortNumber: bits(31, 24),
    },
    RO,
  ),
  LinkControl: register(
    0x10,
    {
      Aspm: bits(1, 0),
      ReadCompletionBoundary: bit(3),
      LinkDisable: bit(4),
      RetrainLink: bit(5).with({ access: 'wo' }),
      CommonClock: bit(6),
      ExtendedSynch: bit(7),
    },
    WORD,
  ),
  LinkStatus: register(0x12, { Speed: bits(3, 0), Width: bits(9, 4), Training: bit(11), LinkActive: bit(13) }, RO_WORD),
  SlotCapabilities: register(
    0x14,
    {
      AttentionButton: bit(0),
      PowerController: bit(1),
      AttentionIndicator: bit(3),
      PowerIndicator: bit(4),
      HotPlugSurprise: bit(5),
      HotPlugCapable: bit(6),
      NoCommandCompleted: bit(18),
      PhysicalSlot: bits(31, 19),
    },
    RO,
  ),
  SlotControl: register(
    0x18,
    {
      AttentionButtonEnable: bit(0),
      PowerFaultEnable: bit(1),
      PresenceChangedEnable: bit(3),
      CommandCompletedEnable: bit(4),
      HotPlugInterruptEnable: bit(5),
      AttentionIndicator: bits(7, 6, INDICATOR),
      PowerIndicator: bits(9, 8, INDICATOR),
      PowerOff: bit(10),
      LinkChangedEnable: bit(12),
    },
    WORD,
  ),
  SlotStatus: register(
    0x1a,
    {
      AttentionButtonPressed: bit(0),
      PowerFault: bit(1),
      PresenceChanged: bit(3),
      CommandCompleted: bit(4),
      Present: bit(6).with(RO),
      LinkChanged: bit(8),
    },
    RW1C_WORD,
  ),
  RootControl: register(
    0x1c,
    { SerrOnCorrectable: bit(0), SerrOnNonFatal: bit(1), SerrOnFatal: bit(2), PmeInterruptEnable: bit(3) },
    WORD,
  ),
  RootStatus: register(0x20, { PmeRequester: bits(15, 0), PmeStatus: bit(16).with(RW1C), PmePending: bit(17) }, RO),
  DeviceCapabilities2: register(
    0x24,
    { AriForwarding: bit(5), ExtendedFmt: bit(20), EndEndPrefix: bit(21), MaxEndEndPrefixes: bits(23, 22) },
    RO,
  ),
  DeviceControl2: register(0x28, { AriForwarding: bit(5), EndEndPrefixBlocking: bit(15) }, WORD),
  LinkCapabilities2: register(0x2c, { SupportedSpeeds: bits(7, 1) }, RO),
  LinkControl2: register(0x30, { TargetSpeed: bits(3, 0).with(RWS) }, WORD),
};

export const EXPRESS_SIZE = 0x3c;
