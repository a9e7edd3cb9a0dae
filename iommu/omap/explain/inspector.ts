/**
 * What an OMAP MMU would do with an access, and why. It takes the way of unit.ts, and changes nothing. An entry that
 * software has loaded is a copy of no table, so it counts towards the outcome as a table does.
 */
import { addressOf, formatSize, hex } from '../../../devices/core/bits.js';
import { TableReader } from '../../common/descriptor.js';
import type { CachedEntry, Extent, Inspector, Outcome, Probe, Space, Step } from '../../common/explanation.js';
import type { Walk as Explained } from '../../common/explanation.js';
import { blockedSpace, bypassedSpace } from '../../common/spaces.js';
import { cachedEntry, decodedStep, ifDifferent, registerStep } from '../../common/steps.js';
import * as short from '../../short-descriptor/explain.js';
import { MASTER_PAGES } from '../../short-descriptor/format.js';
import { outputPage, type Leaf, type Walker } from '../../short-descriptor/walk.js';
import { answersWithBusError, faultOf } from '../interface/faults.js';
import { CAM, CNTL, DSP_SYS_MMU_CONFIG, GPR, IRQENABLE, LOCK, RAM, TTB, type FaultName } from '../layouts/registers.js';
import { SECTIONS, type Parts } from '../parts.js';
import { covers, type Slot, type Tlb } from '../translation/caches.js';

type Place = Pick<Probe, 'page' | 'offset'>;
type Answer = Pick<Explained, 'outcome' | 'steps'>;
type Numbered = Slot & { readonly index: number };

export class OmapInspector implements Inspector {
  constructor(
    private readonly parts: Parts,
    private readonly walker: Walker,
    private readonly tlb: Tlb,
  ) {}

  explain(probe: Probe): Explained {
    const { context, registers, supply, dsp, instance } = this.parts;
    const enable = `MMU${instance}_EN`;
    const routing = dsp ? [registerStep(`${dsp.id} DSP_SYS_MMU_CONFIG`, dsp.file, DSP_SYS_MMU_CONFIG)] : [];
    const control = registerStep('CNTL', registers, CNTL);
    const bypass = (steps: Step[], why: string, section: string): Explained => {
      return { outcome: short.reaching('bypassed', probe, why, section), steps, caches: [] };
    };
    if (dsp?.routesThrough(instance) === false) {
      const why = `${enable} is 0 in DSP_SYS_MMU_CONFIG, so the access goes round the MMU`;
      return bypass([{ ...routing[0], decisive: enable }], why, SECTIONS.gates);
    }
    if (!registers.isSet(CNTL.MMUENABLE)) {
      const why = 'CNTL.MMUENABLE is 0, so addresses are physical';
      return bypass([...routing, { ...control, decisive: 'MMUENABLE' }], why, SECTIONS.registers);
    }
    if (!supply.running) return short.stoppedAt(supply, context.id, [...routing, control], SECTIONS.gates);

    const place = { page: probe.page % MASTER_PAGES, offset: probe.offset };
    if (place.page !== probe.page) control.note = `a master has 32 address bits: page ${hex(addressOf(place.page))}`;
    const matches = this.tlb.slots.flatMap((slot, index) => (covers(slot, place.page) ? { ...slot, index } : []));
    const loaded = matches.filter(({ walked }) => !walked);
    const { outcome, steps } = this.answer(place, loaded, control);
    return {
      outcome,
      steps: [...routing, ...steps, ...this.faultSteps(outcome)],
      caches: matches.map((slot) => this.cachedEntryOf(slot)),
      ...ifDifferent(outcome, this.answer(place, matches, control).outcome),
    };
  }

  spaces(_streamId: number, limit: number): Space[] {
    return limit > 0 ? [this.space()] : [];
  }

  private space(): Space {
    const { registers, supply, dsp, instance } = this.parts;
    if (!registers.isSet(CNTL.MMUENABLE) || dsp?.routesThrough(instance) === false)
      return bypassedSpace('physical addresses');
    if (!supply.running) return blockedSpace('the MMU is stopped');
    const walks = registers.isSet(CNTL.TWLENABLE);
    if (!walks && this.loadedSlots().length === 0) return blockedSpace('the walker is off, and no entry is loaded');
    const label = walks ? `table ${hex(registers.get(TTB.TTBADDRESS))}` : 'entries loaded by software';
    return { kind: 'translated', label, extentAt: (page) => this.extentAt(page) };
  }

  private loadedSlots(): Slot[] {
    return this.tlb.slots.filter(({ walked, first, end }) => !walked && first < end);
  }

  private extentAt(page: number): Extent {
    if (page >= MASTER_PAGES) return { pages: Infinity };
    const { registers } = this.parts;
    const loaded = this.loadedSlots();
    const edges = loaded.flatMap(({ first, end }) => [first, end]).filter((edge) => edge > page);
    const pages = Math.min(MASTER_PAGES, ...edges) - page;
    const matches = loaded.filter((slot) => covers(slot, page));
    if (matches.length === 1) return { pages, target: outputPage(matches[0], page), read: true, write: true };
    if (matches.length > 1 || !registers.isSet(CNTL.TWLENABLE)) return { pages };
    const extent = short.extentOf(this.walker.walk(registers.get(TTB.TTBADDRESS), page));
    return { ...extent, pages: Math.min(pages, extent.pages) };
  }

  /** The steps from CNTL on, if these were all the slots that match. */
  private answer(place: Place, matches: readonly Numbered[], control: Step): Answer {
    const { registers } = this.parts;
    if (matches.length > 0) {
      const steps = matches.map((slot) => this.slotStep(slot));
      steps[steps.length - 1].decisive = 'VATAG';
      const numbers = matches.map(({ index }) => index).join(' and ');
      const outcome =
        matches.length > 1
          ? this.faulted('MULTIHITFAULT', `VATAG covers the address in each of the TLB slots ${numbers}`)
          : this.translated(place, matches[0], `VATAG covers the address in TLB ${this.describe(matches[0])}`);
      return { outcome, steps: [control, ...steps] };
    }
    if (!registers.isSet(CNTL.TWLENABLE)) {
      const outcome = this.faulted('TLBMISS', 'CNTL.TWLENABLE is 0, and software has loaded no entry for the address');
      return { outcome, steps: [{ ...control, decisive: 'TWLENABLE' }] };
    }
    const { format } = this.walker;
    const root = { step: registerStep('TTB', registers, TTB), field: 'TTBADDRESS' };
    const walk = this.walker.walk(registers.get(TTB.TTBADDRESS), place.page);
    const why = short.whyEnded(format, walk, root);
    const outcome = walk.kind === 'leaf' ? this.translated(place, walk, why) : this.faulted(faultOf(walk), why);
    return { outcome, steps: [control, short.tableSteps(format, walk, root)] };
  }

  private translated({ page, offset }: Place, leaf: Pick<Leaf, 'shape' | 'output'>, why: string): Outcome {
    const target = { page: outputPage(leaf, page), offset };
    return short.reaching('translated', target, why, SECTIONS.tlb);
  }

  private faulted(fault: FaultName, why: string): Outcome {
    const result = answersWithBusError(this.parts) ? 'faulted' : 'stalled';
    return { result, fault, reason: `${why}.`, section: SECTIONS.faults };
  }

  private faultSteps({ result, fault }: Outcome): Step[] {
    if (fault === undefined) return [];
    const { registers, instance } = this.parts;
    const until = fault === 'TLBMISS' ? 'an entry for it is loaded' : 'IRQSTATUS is written';
    const cause = registers.isSet(GPR.BUS_ERR_BACK_EN) ? '' : `, since MMU${instance}_ABORT is 1`;
    const end = result === 'stalled' ? `the access is held until ${until}` : `the master gets a bus error${cause}`;
    const signal = registers.isSet(IRQENABLE.fields[fault]) ? 'the fault interrupts' : 'the fault is masked';
    return [
      registerStep('IRQENABLE', registers, IRQENABLE, { note: signal }),
      registerStep('GPR', registers, GPR, { note: end }),
    ];
  }

  private slotStep(slot: Numbered): Step {
    const cam = decodedStep(`TLB slot ${slot.index}`, CAM, Uint32Array.of(slot.cam), { note: this.describe(slot) });
    return { ...cam, steps: [decodedStep('RAM', RAM, Uint32Array.of(slot.ram))] };
  }

  private describe({ index, cam, shape, output, walked }: Numbered): string {
    const { registers } = this.parts;
    const root = walked?.value.root;
    const traits = [
      root === undefined && 'loaded by software',
      root !== undefined && root !== registers.get(TTB.TTBADDRESS) && `from the earlier table at ${hex(root)}`,
      index < registers.get(LOCK.BASEVALUE) && 'locked',
      CAM.P.of(cam) === 1 && 'preserved',
    ];
    const target = `slot ${index}: ${formatSize(shape.size)} at ${hex(addressOf(output))}`;
    return [target, ...traits.filter(Boolean)].join(', ');
  }

  private cachedEntryOf(slot: Numbered): CachedEntry {
    const { first, shape, walked, loadedAt } = slot;
    const entry = { tag: 0, first, span: shape.pages, provenance: walked?.provenance ?? [] };
    const cached = cachedEntry(new TableReader(this.parts.context), this.tlb.watched, entry, this.describe(slot));
    return walked ? cached : { ...cached, time: loadedAt };
  }
}
