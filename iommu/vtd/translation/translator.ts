/**
 * One request's way through the tables, from the root table to a leaf or a fault.
 *
 * The requester ID selects a context entry. In legacy mode that gives the regime itself, and in scalable mode the PASID
 * entry does. The regime passes the address through, or sends it through the first stage, the second or both. Each step
 * asks its cache before it reads memory, and the translator keeps what each step found, for the audit.
 */
import { PAGE_COUNT } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import type { Provenance } from '../../common/descriptor.js';
import { isInterruptPage } from '../layouts/interrupts.js';
import { TTM } from '../layouts/registers.js';
import { findContext } from './context.js';
import { firstStageDenial, translateFirstStage } from './first-stage.js';
import { findRegime } from './pasid.js';
import { secondStageDenial, translateSecondStage } from './second-stage.js';
import {
  fault,
  outputPage,
  type DeviceContext,
  type Environment,
  type Fault,
  type Found,
  type Leaf,
  type Regime,
} from './types.js';

/** RTADDR, as the last SRTP command took it. */
export interface RootPointer {
  address: number;
  mode: number;
}

export interface Access {
  readonly streamId: number;
  readonly pasid: number;
  readonly privileged: boolean;
  readonly page: number;
}

export type RequestType = 'untranslated' | 'translationRequest' | 'translated' | 'pageRequest';

const IDENTITY: Leaf = {
  kind: 'leaf',
  input: 0,
  output: 0,
  pages: PAGE_COUNT,
  read: true,
  write: true,
  writable: true,
  user: true,
  clean: false,
};

export class Translator {
  /** What the last request used, as far as it came. They are fields so that a hit allocates nothing. */
  context: Found<DeviceContext> | undefined;
  pasidEntry: Found<Regime> | undefined;
  /** The index of that PASID entry. */
  pasid = 0;
  regime: Regime | undefined;
  leaf: Found<Leaf> | undefined;
  /** Hears of a request's regime before anything is cached under its tags. */
  beforeWalk: ((access: Access, regime: Regime) => void) | undefined;

  constructor(
    private readonly environment: Environment,
    private readonly root: RootPointer,
  ) {}

  /** Every descriptor behind the last request's outcome. */
  get provenance(): Provenance {
    return [this.context, this.pasidEntry, this.leaf].flatMap((found) => found?.provenance ?? []);
  }

  /** Whether an entry on the last request's way had FPD set. */
  get faultsDisabled(): boolean {
    return Boolean(this.context?.value.fpd || this.pasidEntry?.value.fpd);
  }

  /** A mapping that allows the access, or the fault. */
  translate(access: Access, write: boolean, type: Exclude<RequestType, 'pageRequest'>): Leaf | Fault {
    const context = this.admit(access, type);
    if (context.kind === 'fault') return context;
    const legacy = context.regime !== undefined;
    const outcome = type === 'translated' ? this.passThrough(access, legacy) : this.map(access, write, context);
    if (outcome.kind === 'fault' || !isInterruptPage(outputPage(outcome, access.page))) return outcome;
    return fault(legacy ? 'LGN.4' : 'SGN.8', 'ADDR');
  }

  /** The requester's context entry, if it lets such a request in. */
  admit({ streamId, pasid }: Access, type: RequestType): DeviceContext | Fault {
    this.context = this.pasidEntry = this.regime = this.leaf = undefined;
    const { features } = this.environment;
    const { address, mode } = this.root;
    if (mode === TTM.legacy) {
      if (type === 'pageRequest') return fault('RTA.3', 'RTADDR.TTM');
      if (pasid !== NO_PASID) return fault('RTA.2', 'RTADDR.TTM');
    } else if (mode !== TTM.scalable || !features.scalable) {
      return fault(mode === TTM.abortDma && features.abortDma ? 'RTA.4' : 'RTA.1', 'RTADDR.TTM');
    }

    this.context = findContext(this.environment, address, mode === TTM.scalable, streamId & 0xffff);
    const context = this.context.value;
    if (context.kind === 'fault') return context;
    if (type === 'pageRequest') {
      if (!context.pageRequests) return fault('SCT.8', 'PRE');
    } else if (type !== 'untranslated' && !context.deviceTlb) {
      return context.regime ? fault('LCT.5', 'TT') : fault('SCT.5', 'DTE');
    }
    if (pasid === NO_PASID) return context;
    if (!context.pasids) return fault('SCT.6', 'PASIDE');
    return pasid < context.pasidLimit && pasid >> features.pasidBits === 0 ? context : fault('SCT.7', 'PDTS');
  }

  regimeOf({ streamId, pasid }: Access, context: DeviceContext): Regime | Fault {
    if (context.regime) return context.regime;
    this.pasid = pasid === NO_PASID ? context.ridPasid : pasid;
    this.pasidEntry = findRegime(this.environment, streamId & 0xffff, context.directory, this.pasid);
    return this.pasidEntry.value;
  }

  private map(access: Access, write: boolean, context: DeviceContext): Leaf | Fault {
    const regime = this.regimeOf(access, context);
    if (regime.kind === 'fault') return regime;
    this.regime = regime;
    this.beforeWalk?.(access, regime);
    const privileged = access.pasid === NO_PASID ? context.ridPrivileged : access.privileged;
    if (privileged && !regime.supervisor) return fault('SPT.6', 'SRE');

    const { first, second } = regime;
    const legacy = context.regime !== undefined;
    if (first) this.leaf = translateFirstStage(this.environment, first, second, access.page, write, privileged);
    else if (second) this.leaf = translateSecondStage(this.environment, second, access.page, write);
    else return this.passThrough(access, legacy);

    const { value } = this.leaf;
    if (value.kind === 'fault') return value;
    return (
      (first && firstStageDenial(value, first, write, privileged)) ?? secondStageDenial(value, write, legacy) ?? value
    );
  }

  private passThrough({ page }: Access, legacy: boolean): Leaf | Fault {
    return page < this.environment.features.pageLimit ? IDENTITY : fault(legacy ? 'LGN.1' : 'SGN.4', 'DMAR.HAW');
  }
}
