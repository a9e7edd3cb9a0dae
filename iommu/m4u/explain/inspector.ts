/** What an M4U would do with an access, and why. It takes the way of unit.ts, and changes nothing. */
import { addressOf, hex } from '../../../devices/core/bits.js';
import { TableReader } from '../../common/descriptor.js';
import type { CachedEntry, Extent, Inspector, Outcome, Probe, Space, Step } from '../../common/explanation.js';
import type { Walk as Explained } from '../../common/explanation.js';
import { blockedSpace, bypassedSpace } from '../../common/spaces.js';
import { cachedEntry, ifDifferent, registerStep } from '../../common/steps.js';
import * as short from '../../short-descriptor/explain.js';
import { MASTER_PAGES } from '../../short-descriptor/format.js';
import { outputPage, type Fetch, type Walk } from '../../short-descriptor/walk.js';
import type { Larb } from '../blocks/smi.js';
import { faultOf, protectBuffer } from '../interface/faults.js';
import { INFRA_MISC, PORTS, PT_BASE, SMI_BUS_SEL } from '../layouts/registers.js';
import { cpuPage, SECTIONS, type Parts } from '../parts.js';
import { descriptorIn, type Caches } from '../translation/caches.js';

/** Leaves out the fields that only hold a register's other bits, or other ports'. */
function only(step: Step, keep: (field: string) => boolean): Step {
  return { ...step, fields: Object.fromEntries(Object.entries(step.fields).filter(([field]) => keep(field))) };
}

export class M4uInspector implements Inspector {
  constructor(
    private readonly parts: Parts,
    private readonly larbs: readonly (Larb | undefined)[],
    private readonly caches: Caches,
  ) {}

  explain(probe: Probe): Explained {
    const { context, supply } = this.parts;
    const [index, port] = [Math.floor(probe.streamId / PORTS), probe.streamId % PORTS];
    const larb = this.larbs[index];
    if (!larb) {
      const reason = `larb is ${index} in the master's ID, and ${context.id} has no such larb.`;
      const steps = [{ name: 'master', fields: { larb: String(index), port: String(port) }, decisive: 'larb' }];
      return { outcome: { result: 'faulted', fault: 'noLarb', reason, section: SECTIONS.route }, steps, caches: [] };
    }
    const stopped = [larb, larb.common].find((block) => !block.supply.running);
    if (stopped) return short.stoppedAt(stopped.supply, stopped.id, [], SECTIONS.gates);
    const { step, enable } = this.portStep(larb, port, probe.page);
    if (!larb.isTranslated(port)) {
      const why = `${enable} is 0 in ${step.name}, so the port's addresses are physical`;
      const outcome = short.reaching('bypassed', probe, why, SECTIONS.route);
      return { outcome, steps: [{ ...step, decisive: enable }], caches: [] };
    }
    if (!supply.running) return short.stoppedAt(supply, context.id, [step], SECTIONS.gates);

    const mmu = larb.common.mmuOf(larb.input);
    const page = larb.iovaPage(port, probe.page);
    const selection = registerStep(`${larb.common.id} SMI_BUS_SEL`, larb.common.file, SMI_BUS_SEL);
    selection.fields = { [`input${larb.input}`]: `MMU${mmu}` };
    const walk = this.walk(page);
    const outcome = this.outcomeOf(walk, page, probe.offset);
    const { caches, answer } = this.consultTlbs(mmu, page);
    const cached = this.outcomeOf(answer, page, probe.offset);
    return {
      outcome,
      steps: [step, selection, ...this.m4uSteps(walk, outcome)],
      caches,
      ...ifDifferent(outcome, { ...cached, reason: `As the TLBs have it, ${cached.reason}` }),
    };
  }

  spaces(streamId: number, limit: number): Space[] {
    return limit > 0 ? [this.spaceOf(streamId)] : [];
  }

  /** Its pages are IOVAs as the driver counts them, with the bits that the larb adds. */
  private spaceOf(streamId: number): Space {
    const { supply, registers, soc } = this.parts;
    const [larb, port] = [this.larbs[Math.floor(streamId / PORTS)], streamId % PORTS];
    if (!larb) return blockedSpace('no such larb');
    if (!larb.supply.running || !larb.common.supply.running) return blockedSpace('the larb is stopped');
    if (!larb.isTranslated(port)) return bypassedSpace('physical addresses');
    if (!supply.running) return blockedSpace('the M4U is stopped');
    if (registers.isSet(soc.registers.CTRL.noWalk)) return blockedSpace('walks are off');
    const first = larb.iovaPage(port, 0);
    const extentAt = (page: number): Extent => {
      if (page < first) return { pages: first - page };
      if (page >= first + MASTER_PAGES) return { pages: Infinity };
      return short.extentOf(this.walk(page), (output) => cpuPage(this.parts, output));
    };
    const region = first > 0 ? `, 4 GiB from ${hex(addressOf(first))}` : '';
    return { kind: 'translated', label: `table ${hex(registers.get(PT_BASE.table))}${region}`, extentAt };
  }

  private get root(): short.Root {
    return { step: registerStep('PT_BASE', this.parts.registers, PT_BASE), field: 'table' };
  }

  private readonly fromMemory: Fetch = (level, address, page) => {
    const { registers, soc } = this.parts;
    return registers.isSet(soc.registers.CTRL.noWalk) ? undefined : this.caches.walker.fromMemory(level, address, page);
  };

  private walk(page: number, fetch = this.fromMemory): Walk {
    return this.caches.walker.walk(this.parts.registers.get(PT_BASE.table), page, fetch);
  }

  private portStep(larb: Larb, port: number, page: number): { step: Step; enable: string } {
    const { name, register, regions } = this.parts.soc.ports[port];
    const enable = regions.length > 0 ? 'enable' : `port${port}`;
    const iova = larb.iovaPage(port, page);
    const moved = iova !== page && larb.isTranslated(port);
    const note = `larb ${larb.index}, port ${port}`;
    const origin = regions.length > 0 ? 'and bank0 gives the bits above' : 'so the bits above are lost';
    const step = registerStep(`${larb.id} ${name}`, larb.file, register, {
      note: moved ? `${note}; a master has 32 address bits, ${origin}: page ${hex(addressOf(iova))}` : note,
    });
    return { step: only(step, (field) => regions.length > 0 || field === enable), enable };
  }

  private m4uSteps(walk: Walk, { fault }: Outcome): Step[] {
    const { registers, soc, infracfg } = this.parts;
    const { CTRL, IVRP_PADDR } = soc.registers;
    const named = (field: string): boolean => field !== 'below' && field !== 'above';
    const steps = [only(registerStep('CTRL', registers, CTRL), named)];
    if (fault === 'tlbMiss') steps[0].decisive = 'noWalk';
    else steps.push(short.tableSteps(soc.format, walk, this.root, fault === 'invalidAddress' ? 'PA32' : undefined));
    if (walk.kind === 'leaf' && infracfg?.fourGigabyteMode) {
      const note = "the M4U has DRAM at 4 to 8 GiB, and its 5 to 8 GiB is the CPU's 1 to 4 GiB";
      steps.push(only(registerStep('infracfg INFRA_MISC', infracfg.registers, INFRA_MISC, { note }), named));
    }
    if (fault) steps.push(registerStep('IVRP_PADDR', registers, IVRP_PADDR, { note: this.diversion() }));
    return steps;
  }

  private diversion(): string {
    const buffer = protectBuffer(this.parts);
    return typeof buffer === 'number'
      ? `the access goes to the protect buffer at ${hex(buffer)}, and the master sees no error`
      : `the access is lost, since ${buffer}`;
  }

  private outcomeOf(walk: Walk, page: number, offset: number): Outcome {
    const why = short.whyEnded(this.parts.soc.format, walk, this.root);
    const target = walk.kind === 'leaf' ? cpuPage(this.parts, outputPage(walk, page)) : undefined;
    if (target !== undefined) {
      return short.reaching('translated', { page: target, offset }, why, SECTIONS.tables);
    }
    const fault = faultOf(this.parts, walk);
    const reasons = {
      tlbMiss: 'CTRL.noWalk is 1, so only what the TLBs hold is translated',
      invalidAddress: `PA32 is 0 at level ${walk.level}, and in 4GB mode the M4U reaches nothing below 4 GiB`,
      translation: why,
      tableWalk: why,
    };
    return { result: 'faulted', fault, reason: `${reasons[fault]}.`, section: SECTIONS.faults };
  }

  private consultTlbs(mmu: number, page: number): { caches: CachedEntry[]; answer: Walk } {
    const { context, registers, soc } = this.parts;
    const { main, prefetch } = this.caches;
    const reader = new TableReader(context);
    const hit = main[mmu].peek(0, page);
    if (hit) {
      const { level, provenance, root } = hit.value;
      const origin = root === registers.get(PT_BASE.table) ? '' : `, from the earlier table at ${hex(root)}`;
      const holds = short.describeDescriptor(soc.format, level, provenance[level - 1].words[0]);
      return { caches: [cachedEntry(reader, main[mmu], hit, holds + origin)], answer: hit.value };
    }
    const caches: CachedEntry[] = [];
    const answer = this.walk(page, (level, address) => {
      const line = prefetch.peek(level, page);
      if (!line) return this.fromMemory(level, address, page);
      const descriptor = descriptorIn(line, level, page);
      if (!descriptor) return undefined;
      const origin = descriptor.address === address ? '' : `, read at ${hex(descriptor.address)} in an earlier table`;
      const holds = `a descriptor that is ${short.describeDescriptor(soc.format, level, descriptor.words[0])}${origin}`;
      caches.push(cachedEntry(reader, prefetch, { ...line, provenance: [descriptor] }, holds));
      return descriptor;
    });
    return { caches, answer };
  }
}
