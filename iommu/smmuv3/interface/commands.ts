/** What each command does, and when it is illegal (SMMUv3 chapter 4). */
import { alignDown, PAGE_COUNT, pow2 } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import type { Words } from '../../../devices/core/layout.js';
import type { State } from '../../../devices/core/state.js';
import { COMMANDS, SSEC, type CommandName } from '../layouts/commands.js';
import type { CommandError } from '../layouts/registers.js';
import type { Parts } from '../parts.js';
import type { Features } from '../properties.js';
import { SUBSTREAMS } from '../translation/caches.js';
import { Transaction } from '../translation/transaction.js';
import type { Translator } from '../translation/translator.js';
import type { AtsPort } from './ats.js';
import type { Faults } from './faults.js';
import { invalidateConfiguration, invalidateTlb } from './invalidation.js';

/** `waiting` leaves the command at the head of the queue. */
export type CommandResult = 'consumed' | 'waiting' | CommandError;

/** The most translations that one CMD_PREFETCH_ADDR makes. */
export const PREFETCH_LIMIT = 16;
const MAX_REREADS = 1024;

function isImplemented(name: CommandName, features: Features): boolean {
  if (name.startsWith('CMD_CFGI_CD') || name.startsWith('CMD_TLBI_NH')) return features.stage1;
  if (name.startsWith('CMD_TLBI_EL2')) return features.hyp;
  if (name.startsWith('CMD_TLBI_S')) return features.stage2;
  if (name === 'CMD_RESUME' || name === 'CMD_STALL_TERM') return features.stall !== 'never';
  if (name === 'CMD_ATC_INV') return features.ats;
  if (name === 'CMD_PRI_RESP') return features.pri;
  return name !== 'CMD_PREFETCH_CONFIG' || !features.brokenPrefetch;
}

export class Commands {
  /** Since the last CMD_SYNC. */
  private invalidated: [streamId: number, index: number][] = [];

  constructor(
    private readonly parts: Parts,
    private readonly translator: Translator,
    private readonly faults: Faults,
    private readonly ats: AtsPort,
  ) {}

  execute(name: CommandName, words: Words): CommandResult {
    const { parts } = this;
    if (!isImplemented(name, parts.features)) return this.illegal(`${name} is not implemented by this SMMU`);
    if ('SSec' in COMMANDS[name] && SSEC.isSet(words)) return this.illegal(`${name} names a Secure stream`);
    switch (name) {
      case 'CMD_PREFETCH_CONFIG':
      case 'CMD_PREFETCH_ADDR':
        return this.prefetch(name, words);
      case 'CMD_CFGI_STE':
      case 'CMD_CFGI_STE_RANGE':
      case 'CMD_CFGI_CD':
      case 'CMD_CFGI_CD_ALL':
        invalidateConfiguration(parts, name, words);
        this.noteForRereading(name, words);
        return 'consumed';
      case 'CMD_ATC_INV':
        return this.invalidateAtc(words);
      case 'CMD_PRI_RESP':
        return this.respond(words);
      case 'CMD_RESUME':
      case 'CMD_STALL_TERM':
        return this.endStalls(name, words);
      case 'CMD_SYNC':
        return this.synchronize(words);
      default:
        if (invalidateTlb(parts, name, words)) return 'consumed';
        return this.illegal(`${name} has TG set while NUM, SCALE and TTL are all zero, which is reserved`);
    }
  }

  persist(state: State): void {
    this.invalidated = state.list('invalidated', this.invalidated, MAX_REREADS, (each, structure) => [
      each.integer('streamId', structure?.[0], 2 ** 32 - 1),
      each.integer('substreamId', structure?.[1], SUBSTREAMS - 1),
    ]);
  }

  private illegal(reason: string): CommandResult {
    this.parts.violate('reserved-value', 'chapter 4', `${reason}; the command queue stops with CERROR_ILL`);
    return 'CERROR_ILL';
  }

  private substreamOf(words: Words): number {
    const { SSV, SubstreamID } = COMMANDS.CMD_ATC_INV;
    return SSV.isSet(words) && this.parts.features.ssidBits > 0 ? SubstreamID.get(words) : NO_PASID;
  }

  /** A prefetch is a read that goes nowhere, and whose faults are not reported (§4.2). */
  private prefetch(name: CommandName, words: Words): CommandResult {
    const { StreamID, Page, Size, Stride } = COMMANDS.CMD_PREFETCH_ADDR;
    const transaction = new Transaction();
    const read = (page: number): Transaction =>
      transaction.begin('untranslated', StreamID.get(words), this.substreamOf(words), page % PAGE_COUNT, false);
    if (!this.parts.controls.streamTable) return 'consumed';
    this.translator.prefetch(transaction, StreamID.get(words), Math.max(0, this.substreamOf(words)));
    const count = name === 'CMD_PREFETCH_ADDR' ? Math.min(pow2(Size.get(words)), PREFETCH_LIMIT) : 0;
    for (let i = 0; i < count; i++) this.translator.translate(read(Page.get(words) + i * pow2(Stride.get(words))));
    return 'consumed';
  }

  private invalidateAtc(words: Words): CommandResult {
    const { StreamID, Global, Size, Page } = COMMANDS.CMD_ATC_INV;
    const pages = pow2(Size.get(words));
    if (pages > PAGE_COUNT) return this.illegal('CMD_ATC_INV has a Size above 52');
    const pasid = this.substreamOf(words);
    const global = pasid !== NO_PASID && Global.isSet(words);
    if (this.parts.controls.streamTable)
      this.ats.invalidate(StreamID.get(words), { pasid, global, page: alignDown(Page.get(words), pages), pages });
    return 'consumed';
  }

  private respond(words: Words): CommandResult {
    const { StreamID, PRGIndex, Resp } = COMMANDS.CMD_PRI_RESP;
    const code = Resp.nameOf(Resp.get(words));
    if (!code) return this.illegal('CMD_PRI_RESP has a reserved Resp');
    if (this.parts.controls.streamTable)
      this.ats.link?.respond(StreamID.get(words), { pasid: this.substreamOf(words), group: PRGIndex.get(words), code });
    return 'consumed';
  }

  private endStalls(name: CommandName, words: Words): CommandResult {
    const { StreamID, STAG, Ac, Ab } = COMMANDS.CMD_RESUME;
    const { stalls } = this.faults;
    const termination = Ab.isSet(words) || !this.parts.features.razwi ? 'abort' : 'razwi';
    if (name === 'CMD_STALL_TERM') stalls.abort(StreamID.get(words));
    else stalls.resume(StreamID.get(words), STAG.get(words), Ac.isSet(words) ? 'retry' : termination);
    this.faults.retryUnrecordedStalls();
    return 'consumed';
  }

  private synchronize(words: Words): CommandResult {
    const { CS } = COMMANDS.CMD_SYNC;
    if (!CS.nameOf(CS.get(words))) return this.illegal('CMD_SYNC has a reserved CS');
    const devices = this.ats.synchronize();
    if (devices !== 'complete') return devices === 'waiting' ? 'waiting' : 'CERROR_ATC_INV_SYNC';
    const { caches, audit } = this.parts;
    caches.sync();
    audit?.deviceTlbs.sync();
    for (const [streamId, index] of this.invalidated.splice(0)) {
      if (caches.hoarding) this.translator.prefetch(new Transaction(), streamId, index);
      audit?.reread(streamId, index);
    }
    return 'consumed';
  }

  /** Hardware may read a structure again as soon as its invalidation is complete (§3.21.3). */
  private noteForRereading(name: CommandName, words: Words): void {
    const { StreamID, SubstreamID } = COMMANDS.CMD_CFGI_CD;
    if (name !== 'CMD_CFGI_STE_RANGE' && this.invalidated.length < MAX_REREADS)
      this.invalidated.push([StreamID.get(words), name === 'CMD_CFGI_CD' ? SubstreamID.get(words) : 0]);
  }
}
