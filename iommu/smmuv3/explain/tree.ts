/** A journal as a tree of steps. */
import { addressOf, extract, formatSize, hex, PAGE_SIZE, pow2 } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import type { Step } from '../../common/explanation.js';
import { descriptorStep, registerStep } from '../../common/steps.js';
import { STAGE1_DESCRIPTOR as S1 } from '../layouts/descriptors.js';
import { REGISTERS } from '../layouts/registers.js';
import { L1CD, L1STD } from '../layouts/structures.js';
import { spaceName } from '../names.js';
import type { Parts } from '../parts.js';
import type { Fetch, Journal, Reads, StageWalk } from '../translation/dry-run.js';
import { addressIn, outputPage } from '../translation/page-table.js';
import type { StreamConfig } from '../translation/stream-config.js';
import { Fault, type Transaction } from '../translation/transaction.js';
import { canonicalPage } from '../translation/translator.js';
import { descriptorView, rightsOf, typeOf } from './entries.js';

type RegisterName = keyof typeof REGISTERS;

export class Tree {
  readonly steps: Step[] = [];
  /** The steps of each walk's levels. */
  private readonly levels = new Map<Reads, Step[]>();
  private registerCount = 0;

  constructor(
    private readonly parts: Parts,
    private readonly transaction: Transaction,
    private readonly offset: number,
    journal: Journal,
    result: number | Fault,
  ) {
    const enabled = parts.controls.streamTable !== undefined;
    for (const name of enabled ? ['CR0', 'STRTAB_BASE', 'STRTAB_BASE_CFG'] : ['CR0', 'GBPA']) this.find(name);
    const { configuration, walks } = journal;
    this.steps.push(...configuration.fetches.map((fetch) => this.structure(fetch)));
    const needsL1cd = transaction.stream?.value.contexts?.leafBits !== undefined && !this.has('L1CD');
    this.steps.push(...this.unread(configuration, journal.failed ? undefined : result, needsL1cd ? 'L1CD' : 'CD'));
    this.steps.push(...walks.map((walk) => this.walk(walk)));
  }

  has(name: string): boolean {
    return this.steps.some((step) => step.name === name);
  }

  /** A structure that was read, or a register, which joins the tree when it is first asked for. */
  find(name: string): Step {
    const known = this.steps.find((step) => step.name === name);
    if (known) return known;
    const step = registerStep(name, this.parts.registers, REGISTERS[name as RegisterName]);
    this.steps.splice(this.registerCount++, 0, step);
    return step;
  }

  /** Those of the descriptors that were read. */
  levelsOf(walk: StageWalk): Step[] {
    return this.levels.get(walk) ?? [];
  }

  private structure({ descriptor, foundBy }: Fetch): Step {
    const { name, words } = descriptor;
    const { streamId, substreamId, stream } = this.transaction;
    const owner = name === 'L1STD' || name === 'STE' ? `StreamID ${hex(streamId)}` : substreamName(substreamId);
    const notes = [`for ${owner}`];
    if (name === 'L1STD' && L1STD.Span.isSet(words)) notes.push(`STEs at ${hex(L1STD.L2Ptr.get(words))}`);
    if (name === 'L1CD' && L1CD.V.isSet(words)) notes.push(`CDs at ${hex(L1CD.L2Ptr.get(words))}`);
    if (name === 'STE' && stream) notes.push(routeOf(stream.value));
    return descriptorStep(descriptor, { note: notes.join('; '), ...this.below(foundBy) });
  }

  private walk(walk: StageWalk): Step {
    const { table, page, entry, fetches, result } = walk;
    const { stage } = table.rules;
    const offset = entry === undefined ? this.offset : entry % PAGE_SIZE;
    const levels = fetches.map((fetch, depth) => this.level(walk, fetch, depth));
    this.levels.set(walk, levels);
    const input = hex(addressOf(stage === 1 ? canonicalPage(page) : page, offset));
    const output =
      result && !(result instanceof Fault) ? ` to ${hex(addressOf(outputPage(result, page), offset))}` : '';
    const space = spaceName(stage, this.parts.caches.stage1.tlb.unpack(table.tag));
    const shape = `${table.granule} granule, ${table.inputBits} bits, table at ${hex(table.root.address)}`;
    return {
      name: `stage ${stage}`,
      fields: {},
      note: `${stage === 1 ? 'VA' : 'IPA'} ${input}${output}; ${space}; ${shape}`,
      steps: [...levels, ...this.unread(walk, result, table.levels.at(fetches.length)?.name ?? '')],
    };
  }

  private level(walk: StageWalk, { descriptor, foundBy, update, updatedBy }: Fetch, depth: number): Step {
    const { table, page, result } = walk;
    const level = table.levels[depth];
    const type = typeOf(descriptor, level.number);
    const address = addressIn(descriptor.words, table.granule, this.parts.features.oas, level);
    const notes = [`index ${extract(page, level.shift, level.bits)}`];
    if (type === 'table') notes.push(`next table at ${hex(address)}`);
    else if (type === 'invalid' || type === 'reserved') notes.push('not valid');
    else notes.push(`${formatSize(pow2(level.shift) * PAGE_SIZE)} ${type} at ${hex(address)}`);
    if (type !== 'table' && result && !(result instanceof Fault)) notes.push(rightsOf(result.value));
    if (update && S1.AF.get(update) !== S1.AF.get(descriptor.words)) notes.push('the SMMU sets AF');
    if (update && S1.AP2.get(update) !== S1.AP2.get(descriptor.words)) notes.push('the SMMU marks it dirty');
    const step = { ...descriptorView(descriptor, type, address), note: notes.join('; '), ...this.below(foundBy) };
    if (!updatedBy) return step;
    return { ...step, steps: [...(step.steps ?? []), { ...this.walk(updatedBy), name: 'stage 2, to write it back' }] };
  }

  /** The entry at which the reads ended, because stage 2 did not find it or nothing answers there. */
  private unread({ fetches, unfinished }: Reads, result: unknown, next: string): Step[] {
    const address = result instanceof Fault ? result.details.fetchAddress : undefined;
    const isOwn = result instanceof Fault && !(unfinished?.result instanceof Fault);
    if (address !== undefined && isOwn && fetches.at(-1)?.descriptor.name !== result.field) {
      if (fetches.at(-1)?.updatedBy?.result instanceof Fault) return [];
      const note = 'cannot be read: there is no RAM here';
      return [{ name: result.field, address: hex(address), fields: {}, note, ...this.below(unfinished) }];
    }
    return unfinished ? [{ name: next, fields: {}, note: 'not read: stage 2 refuses', ...this.below(unfinished) }] : [];
  }

  private below(walk: StageWalk | undefined): Pick<Step, 'steps'> {
    return walk ? { steps: [this.walk(walk)] } : {};
  }
}

function substreamName(substreamId: number): string {
  return substreamId === NO_PASID ? 'accesses without a SubstreamID' : `SubstreamID ${hex(substreamId)}`;
}

export function routeOf({ aborts, contexts, stage2 }: StreamConfig): string {
  if (aborts) return 'aborts';
  const first = contexts && `stage 1 with ${contexts.substreamBits ? 'CDs' : 'its CD'} at ${hex(contexts.address)}`;
  const second = stage2 && `stage 2 with its table at ${hex(stage2.root.address)}`;
  return first && second ? `${first}, then ${second}` : (first ?? second ?? 'bypasses');
}
