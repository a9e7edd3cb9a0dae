/** Extended capabilities. Offsets count from the capability's start. */
import { bit, bits, type Field, type FieldRules } from '../../core/layout.js';
import { register } from '../../core/register.js';
import { barRegisters, EXTENDED_HEADER } from './header.js';
import { RO, RO_WORD, ROS, RW1C, RW1C_WORD, RW1CS, RWS, WORD } from './rules.js';

/** Errors by their bit in the AER registers. */
export const UNCORRECTABLE = {
  DataLinkProtocol: 4,
  PoisonedTlp: 12,
  FlowControlProtocol: 13,
  CompletionTimeout: 14,
  CompleterAbort: 15,
  UnexpectedCompletion: 16,
  ReceiverOverflow: 17,
  MalformedTlp: 18,
  UnsupportedRequest: 20,
  AcsViolation: 21,
} as const;

export const CORRECTABLE = {
  ReceiverError: 0,
  BadTlp: 6,
  BadDllp: 7,
  ReplayRollover: 8,
  ReplayTimeout: 12,
  AdvisoryNonFatal: 13,
} as const;

export type UncorrectableError = keyof typeof UNCORRECTABLE;
export type CorrectableError = keyof typeof CORRECTABLE;
export type PciError = UncorrectableError | CorrectableError;

function errorBits<Name extends string>(
  errors: Record<Name, number>,
  rules: FieldRules,
  setAtReset: NoInfer<Name>[] = [],
): Record<Name, Field> {
  const fields = (Object.keys(errors) as Name[]).map((name) => [
    name,
    bit(errors[name]).with({ ...rules, reset: Number(setAtReset.includes(name)) }),
  ]);
  return Object.fromEntries(fields) as Record<Name, Field>;
}

const LOGGED = { Value: bits(31, 0).with(ROS) };

/** Advanced error reporting (§7.8.4). */
export const AER = {
  Header: EXTENDED_HEADER,
  UncorrectableStatus: register(0x04, errorBits(UNCORRECTABLE, RW1CS)),
  UncorrectableMask: register(0x08, errorBits(UNCORRECTABLE, RWS)),
  UncorrectableSeverity: register(
    0x0c,
    errorBits(UNCORRECTABLE, RWS, ['DataLinkProtocol', 'FlowControlProtocol', 'ReceiverOverflow', 'MalformedTlp']),
  ),
  CorrectableStatus: register(0x10, errorBits(CORRECTABLE, RW1CS)),
  CorrectableMask: register(0x14, errorBits(CORRECTABLE, RWS, ['AdvisoryNonFatal'])),
  Control: register(0x18, { FirstErrorPointer: bits(4, 0).with(ROS) }),
  HeaderLog0: register(0x1c, LOGGED),
  HeaderLog1: register(0x20, LOGGED),
  HeaderLog2: register(0x24, LOGGED),
  HeaderLog3: register(0x28, LOGGED),
};

/** A root port's has three registers more. */
export const ROOT_AER = {
  ...AER,
  RootCommand: register(0x2c, { CorrectableEnable: bit(0), NonFatalEnable: bit(1), FatalEnable: bit(2) }),
  RootStatus: register(0x30, {
    CorrectableReceived: bit(0).with(RW1CS),
    MultipleCorrectable: bit(1).with(RW1CS),
    UncorrectableReceived: bit(2).with(RW1CS),
    MultipleUncorrectable: bit(3).with(RW1CS),
    FirstFatal: bit(4).with(RW1CS),
    NonFatalReceived: bit(5).with(RW1CS),
    FatalReceived: bit(6).with(RW1CS),
    InterruptMessage: bits(31, 27).with(RO),
  }),
  ErrorSource: register(0x34, { Correctable: bits(15, 0).with(ROS), Uncorrectable: bits(31, 16).with(ROS) }),
};

const ACS_FEATURES = {
  SourceValidation: bit(0),
  TranslationBlocking: bit(1),
  RequestRedirect: bit(2),
  CompletionRedirect: bit(3),
  UpstreamForwarding: bit(4),
  EgressControl: bit(5),
  DirectTranslated: bit(6),
};

export type AcsFeature = keyof typeof ACS_FEATURES;

/** Access control services (§7.7.8). */
export const ACS = {
  Header: EXTENDED_HEADER,
  Capability: register(0x04, ACS_FEATURES, RO_WORD),
  Control: register(0x06, ACS_FEATURES, WORD),
};

/** Alternative routing-ID interpretation (§7.8.7), without function groups. */
export const ARI = {
  Header: EXTENDED_HEADER,
  Capability: register(0x04, { NextFunction: bits(15, 8) }, RO_WORD),
  Control: register(0x06, { FunctionGroup: bits(6, 4) }, RO_WORD),
};

export const VF_BARS = barRegisters(0x24);

/** Single root I/O virtualization (§9.3.3), without VF migration. In page sizes, bit n stands for 2^(n + 12) bytes. */
export const SRIOV = {
  Header: EXTENDED_HEADER,
  Capabilities: register(0x04, { VfMigration: bit(0), AriHierarchyPreserved: bit(1) }, RO),
  Control: register(0x08, { VfEnable: bit(0), VfMemorySpace: bit(3), AriCapableHierarchy: bit(4) }, WORD),
  Status: register(0x0a, { VfMigration: bit(0) }, RW1C_WORD),
  InitialVfs: register(0x0c, { Value: bits(15, 0) }, RO_WORD),
  TotalVfs: register(0x0e, { Value: bits(15, 0) }, RO_WORD),
  NumVfs: register(0x10, { Value: bits(15, 0) }, WORD),
  FunctionDependencyLink: register(0x12, { Value: bits(7, 0) }, RO_WORD),
  FirstVfOffset: register(0x14, { Value: bits(15, 0) }, RO_WORD),
  VfStride: register(0x16, { Value: bits(15, 0) }, RO_WORD),
  VfDeviceId: register(0x1a, { Value: bits(15, 0) }, RO_WORD),
  SupportedPageSizes: register(0x1c, { Value: bits(31, 0).with({ reset: 0x557 }) }, RO),
  SystemPageSize: register(0x20, { Value: bits(31, 0).with({ reset: 1 }) }),
  ...Object.fromEntries(VF_BARS.map((bar, index) => [`VfBar${index}`, bar])),
};

/** Address translation services (§10.5.1). A queue depth of 0 means 32. */
export const ATS = {
  Header: EXTENDED_HEADER,
  Capability: register(
    0x04,
    { InvalidateQueueDepth: bits(4, 0), PageAlignedRequest: bit(5).with({ reset: 1 }), GlobalInvalidate: bit(6) },
    RO_WORD,
  ),
  Control: register(0x06, { SmallestTranslationUnit: bits(4, 0), Enable: bit(15) }, WORD),
};

/** The page request interface (§10.5.2). A VF has none of its own and uses its PF's. */
export const PRI = {
  Header: EXTENDED_HEADER,
  Control: register(0x04, { Enable: bit(0), Reset: bit(1).with({ access: 'wo' }) }, WORD),
  Status: register(
    0x06,
    {
      ResponseFailure: bit(0).with(RW1C),
      UnexpectedGroupIndex: bit(1).with(RW1C),
      Stopped: bit(8).with({ reset: 1 }),
      ResponsePasidRequired: bit(15),
    },
    RO_WORD,
  ),
  Capacity: register(0x08, { Value: bits(31, 0) }, RO),
  Allocation: register(0x0c, { Value: bits(31, 0) }),
};

/** Process address space IDs (§7.8.8). A VF has none of its own and uses its PF's. */
export const PASID = {
  Header: EXTENDED_HEADER,
  Capability: register(0x04, { Execute: bit(1), Privileged: bit(2), MaxWidth: bits(12, 8) }, RO_WORD),
  Control: register(0x06, { Enable: bit(0), Execute: bit(1), Privileged: bit(2) }, WORD),
};
