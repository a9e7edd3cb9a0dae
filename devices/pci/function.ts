/** What endpoints and bridges have in common. */
import type { Clock } from '../core/clock.js';
import type { Component, Context } from '../core/component.js';
import type { DmaRequest, DmaRoute, DmaStatus, PendingDma } from '../core/dma.js';
import type { RegisterFile } from '../core/register-file.js';
import type { RegisterBlock } from '../core/register.js';
import type { State } from '../core/state.js';
import type { Trace } from '../core/trace.js';
import { TracedMmio } from '../core/traced-mmio.js';
import type { PciBus } from './bus.js';
import { logError, type FailedRequest, type Severity } from './capabilities/errors.js';
import { sameClaims, type Claim } from './claims.js';
import { ConfigSpace } from './config-space.js';
import type { ResetKind } from './endpoint.js';
import type { Interrupts } from './interrupts.js';
import { HEADER, PM, type PciError } from './registers/index.js';

export interface Identity {
  readonly vendorId: number;
  readonly deviceId: number;
  readonly classCode: number;
  readonly revision?: number;
}

export abstract class PciFunction implements Context, Component, DmaRoute {
  readonly id: string;
  readonly seed: number;
  readonly clock: Clock;
  readonly trace: Trace;
  readonly pending: PendingDma;
  readonly untranslated: DmaRoute;
  readonly config: ConfigSpace;
  readonly header: RegisterFile;
  abstract readonly isRootPort: boolean;
  abstract readonly interrupts: Interrupts;
  /** The capabilities that the fabric looks at, where the function has them. */
  power: RegisterFile | undefined;
  express: RegisterFile | undefined;
  aer: RegisterFile | undefined;
  acs: RegisterFile | undefined;
  /** These follow configuration space, so that no request has to decode it. `awake` is power state D0. */
  awake = true;
  decodes = false;
  masters = false;
  /** The memory ranges that it answers to. */
  claims: readonly Claim[] = [];
  /** Its own requests, and those from behind it, that went straight to a peer. */
  peerRequests = 0;
  private readonly configAccess: TracedMmio;
  private readonly resets = { function: 0, d3hot: 0, bus: 0, power: 0, removal: 0 };

  /** @param devfn Counted from the start of its bus. A VF's may lie on a further bus number, past 255. */
  constructor(
    context: Context,
    readonly bus: PciBus,
    readonly devfn: number,
    header: RegisterBlock,
    readonly identity: Identity,
  ) {
    this.id = context.id;
    this.seed = context.seed;
    this.clock = context.clock;
    this.trace = context.trace;
    this.pending = context.pending;
    this.untranslated = context.untranslated;
    this.config = new ConfigSpace(this, header);
    this.configAccess = new TracedMmio(this, 'config', this.config);
    this.header = this.config.header;
    this.header.preset(HEADER.Id.Vendor, identity.vendorId);
    this.header.preset(HEADER.Id.Device, identity.deviceId);
    this.header.preset(HEADER.Class.Code, identity.classCode);
    this.header.preset(HEADER.Class.Revision, identity.revision ?? 0);
  }

  get requesterId(): number {
    return ((this.bus.number << 8) + this.devfn) & 0xffff;
  }

  /** The ID that its memory requests carry. */
  get dmaRequesterId(): number {
    return this.requesterId;
  }

  /** Software has given the bridges above it the bus numbers that lead to it. */
  get numbered(): boolean {
    for (let { bridge } = this.bus; bridge; bridge = bridge.bus.bridge)
      if (!bridge.leadsTo(this.requesterId >> 8)) return false;
    return true;
  }

  /** The function whose controls this one follows: a VF's PF, and otherwise itself. */
  get physical(): PciFunction {
    return this;
  }

  get busMaster(): boolean {
    return this.masters;
  }

  /** Whether a routing ID is its own, or that of a function that lies behind it or belongs to it. */
  abstract covers(rid: number): boolean;

  readConfig(offset: number, size: number): number {
    return this.configAccess.read(offset, size);
  }

  writeConfig(offset: number, size: number, value: number): void {
    this.configAccess.write(offset, size, value);
    this.refresh();
  }

  dma(request: DmaRequest): DmaStatus {
    if (!this.busMaster) return request.fail('bus-master');
    request.requester = this.requesterId;
    return this.bus.sendUp(request, this, false);
  }

  reset(kind: ResetKind): void {
    this.resets[kind]++;
    this.config.reset({ keepSticky: kind !== 'power', flr: kind === 'function' });
    this.interrupts.reset();
    this.refresh();
  }

  reportError(error: PciError, offender?: FailedRequest): void {
    logError(this, error, offender);
  }

  /** Sends an error message towards the root port. */
  sendError(severity: Severity, source: number): void {
    if (severity !== 'correctable' && this.physical.header.isSet(HEADER.Command.SerrEnable)) {
      this.header.set(HEADER.Status.SignaledSystemError, true);
    }
    this.bus.bridge?.receiveError(severity, source);
  }

  counters(): Record<string, number> {
    return {
      msiMessages: this.interrupts.messagesSent,
      peerRequests: this.peerRequests,
      functionResets: this.resets.function,
      d3hotResets: this.resets.d3hot,
      busResets: this.resets.bus,
      powerResets: this.resets.power,
    };
  }

  persist(state: State): void {
    state.child('config', this.config);
    if (state.restoring) this.restoreConfigured();
    state.child('interrupts', this.interrupts);
    this.peerRequests = state.integer('peerRequests', this.peerRequests);
    state.counts('resets', this.resets);
  }

  close?(): void;

  /** Acts on what configuration space now says. */
  protected refresh(): void {
    this.decode();
    this.interrupts.refresh();
  }

  /** Brings back all that follows from a restored configuration space. */
  protected restoreConfigured(): void {
    this.decode();
  }

  /** The part of `refresh` that nothing outside the fabric notices. */
  protected decode(): void {
    this.awake = !this.power?.isSet(PM.Control.PowerState);
    this.decodes = this.awake && this.header.isSet(HEADER.Command.MemorySpace);
    this.masters = this.awake && this.header.isSet(HEADER.Command.BusMaster);
    const claims = this.decodeClaims();
    if (sameClaims(claims, this.claims)) return;
    this.claims = claims;
    this.bus.claimsChanged();
  }

  protected abstract decodeClaims(): Claim[];
}
