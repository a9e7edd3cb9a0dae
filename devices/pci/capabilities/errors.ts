/** Error logging and signalling (§6.2): device status, AER, and what a root port does with an error message. */
import { high32, low32 } from '../../core/bits.js';
import type { RegisterFile } from '../../core/register-file.js';
import type { PciFunction } from '../function.js';
import {
  AER,
  CORRECTABLE,
  EXPRESS,
  HEADER,
  ROOT_AER,
  UNCORRECTABLE,
  type CorrectableError,
  type PciError,
  type UncorrectableError,
} from '../registers/index.js';

export type Severity = 'correctable' | 'nonFatal' | 'fatal';

/** The memory request that an error is about. */
export interface FailedRequest {
  readonly requester: number;
  readonly address: number;
  readonly write: boolean;
}

const { DeviceControl, DeviceStatus } = EXPRESS;
const { RootCommand, RootStatus, ErrorSource } = ROOT_AER;

const REPORTING = {
  correctable: DeviceControl.CorrectableReporting,
  nonFatal: DeviceControl.NonFatalReporting,
  fatal: DeviceControl.FatalReporting,
};

/** With the TLP prefix log, which follows the root registers whether they exist or not. */
const AER_SIZE = 0x48;

export function addAer(owner: PciFunction, isRootPort: boolean): RegisterFile {
  return owner.config.addExtended('aer', isRootPort ? ROOT_AER : AER, { version: 2, size: AER_SIZE });
}

/** Whether software lets a function send, or a bridge pass on, a message of this severity (§6.2.6). */
export function signals({ physical }: PciFunction, severity: Severity): boolean {
  if (severity !== 'correctable' && physical.header.isSet(HEADER.Command.SerrEnable)) return true;
  return physical.express?.isSet(REPORTING[severity]) ?? false;
}

/** The flow of §6.2.5. A refused read is advisory unless it is fatal, since its requester learns of it (§6.2.3.2.4). */
export function logError(owner: PciFunction, error: PciError, offender?: FailedRequest): void {
  const { express, aer, physical } = owner;
  if (!express) return owner.bus.root.errorDetected(owner, error, error in CORRECTABLE ? 'correctable' : 'nonFatal');
  if (error in CORRECTABLE) {
    if (logCorrectable(owner, error as CorrectableError)) signal(owner, error, 'correctable', true);
    return;
  }
  const name = error as UncorrectableError;
  const severityBit = AER.UncorrectableSeverity[name];
  const fatal = physical.aer ? physical.aer.isSet(severityBit) : severityBit.rules.reset === 1;
  const advisory = !fatal && offender?.write === false;
  if (name === 'UnsupportedRequest') express.set(DeviceStatus.UnsupportedRequestDetected, true);
  if (!advisory) express.set(fatal ? DeviceStatus.FatalDetected : DeviceStatus.NonFatalDetected, true);
  else if (!logCorrectable(owner, 'AdvisoryNonFatal')) return;

  const masked = physical.aer?.isSet(AER.UncorrectableMask[name]) ?? false;
  if (aer && !masked) logFirstError(aer, name, offender);
  aer?.set(AER.UncorrectableStatus[name], true);
  if (masked && !advisory) return;
  const wanted =
    name !== 'UnsupportedRequest' ||
    physical.express?.isSet(DeviceControl.UnsupportedRequestReporting) ||
    (!advisory && physical.header.isSet(HEADER.Command.SerrEnable));
  signal(owner, error, advisory ? 'correctable' : fatal ? 'fatal' : 'nonFatal', wanted);
}

/** False if the error is masked. */
function logCorrectable({ express, aer, physical }: PciFunction, name: CorrectableError): boolean {
  express?.set(DeviceStatus.CorrectableDetected, true);
  aer?.set(AER.CorrectableStatus[name], true);
  return !physical.aer?.isSet(AER.CorrectableMask[name]);
}

function logFirstError(aer: RegisterFile, name: UncorrectableError, offender: FailedRequest | undefined): void {
  if ((aer.value(AER.UncorrectableStatus) >>> aer.get(AER.Control.FirstErrorPointer)) & 1) return;
  aer.set(AER.Control.FirstErrorPointer, UNCORRECTABLE[name]);
  const header = offender ? tlpHeader(offender) : [];
  [AER.HeaderLog0, AER.HeaderLog1, AER.HeaderLog2, AER.HeaderLog3].forEach((log, i) =>
    aer.setValue(log, header[i] ?? 0),
  );
}

/** A memory request for one dword (§2.2.7). */
function tlpHeader({ requester, address, write }: FailedRequest): number[] {
  const high = high32(address);
  const format = (write ? 0b10 : 0) | (high === 0 ? 0 : 0b01);
  return [(format << 29) | 1, (requester << 16) | 0xf, ...(high === 0 ? [] : [high]), low32(address) & ~3];
}

function signal(owner: PciFunction, error: PciError, severity: Severity, wanted: boolean): void {
  if (wanted && signals(owner, severity)) owner.sendError(severity, owner.requesterId);
  owner.bus.root.errorDetected(owner, error, severity);
}

/** A root port takes an error message (§6.2.4.1.2). */
export function collectError(aer: RegisterFile, severity: Severity, source: number): void {
  if (severity === 'correctable') {
    if (aer.isSet(RootStatus.CorrectableReceived)) aer.set(RootStatus.MultipleCorrectable, true);
    else aer.set(ErrorSource.Correctable, source);
    return aer.set(RootStatus.CorrectableReceived, true);
  }
  if (aer.isSet(RootStatus.UncorrectableReceived)) {
    aer.set(RootStatus.MultipleUncorrectable, true);
  } else {
    aer.set(ErrorSource.Uncorrectable, source);
    if (severity === 'fatal') aer.set(RootStatus.FirstFatal, true);
  }
  aer.set(RootStatus.UncorrectableReceived, true);
  aer.set(severity === 'fatal' ? RootStatus.FatalReceived : RootStatus.NonFatalReceived, true);
}

/** Whether a root port has collected an error that software wants an interrupt for. */
export function wantsErrorInterrupt(aer: RegisterFile): boolean {
  return (
    (aer.isSet(RootCommand.CorrectableEnable) && aer.isSet(RootStatus.CorrectableReceived)) ||
    (aer.isSet(RootCommand.NonFatalEnable) && aer.isSet(RootStatus.NonFatalReceived)) ||
    (aer.isSet(RootCommand.FatalEnable) && aer.isSet(RootStatus.FatalReceived))
  );
}
