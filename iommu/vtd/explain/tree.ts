/** Arranges what a dry run has read: each stage's levels, and the second-stage walks under the fetch that they serve. */
import { addressOf, hex, PAGE_SIZE } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import { formatDevfn } from '../../../devices/pci/bdf.js';
import type { Probe, Step } from '../../common/explanation.js';
import { decodedStep } from '../../common/steps.js';
import { FIRST_STAGE_ENTRY, SECOND_STAGE_ENTRY } from '../layouts/tables.js';
import { isInterrupt, type DryRun, type Read } from '../translation/dry-run.js';
import type { NestedAccess, FirstStageTable, SecondStageTable } from '../translation/types.js';
import { entryStep, levelsText } from './entries.js';
import type { Decision, Settings } from './outcome.js';

const NOTES: Partial<Record<keyof Settings, string>> = {
  RTADDR: 'as the last GCMD.SRTP took it',
  IRTA: 'as the last GCMD.SIRTP took it',
  DMAR: 'the host address width, less one',
  request: 'its data is the upper half, and 0 unless one was given',
};

export class Tree {
  private readonly steps: Step[] = [];

  constructor(
    private readonly run: DryRun,
    private readonly probe: Probe,
    private readonly decision: Decision,
  ) {}

  build(settings: Settings): Step[] {
    const { GSTS } = settings;
    const isOn = (name: 'TES' | 'IRES'): boolean => GSTS.layout.fields[name].isSet(GSTS.words);
    const shown: (keyof Settings)[] = isInterrupt(this.probe)
      ? ['request', 'GSTS', ...(isOn('IRES') ? (['IRTA'] as const) : [])]
      : ['GSTS', ...(isOn('TES') ? (['RTADDR'] as const) : [])];
    for (const key of shown) this.addSetting(settings, key);
    this.addReads();
    for (const key of ['ECAP', 'DMAR'] as const)
      if (this.decision.entry === settings[key]) this.addSetting(settings, key);
    return this.steps;
  }

  private addSetting(settings: Settings, key: keyof Settings): void {
    const { name, layout, words } = settings[key];
    const note = NOTES[key];
    this.steps.push({ ...decodedStep(name, layout, words, note ? { note } : {}), ...this.decisive(words) });
  }

  private addReads(): void {
    const { probe, run } = this;
    const { first, second } = run.translator.regime ?? {};
    const input = hex(addressOf(probe.page, probe.offset));
    /** Where the entries of each stage go. */
    let [firstLevels, secondLevels]: (Step[] | undefined)[] = [];
    /** A first-stage entry whose address has been translated, and that is read next. */
    let awaited: Step | undefined;

    for (const event of run.reader.events) {
      if ('purpose' in event) {
        const walk = stage('second stage', second, nestedAccessText(event, probe));
        secondLevels = walk.steps;
        firstLevels ??= this.addStage('first stage', first, input);
        if (event.purpose === 'output') this.steps.push(walk);
        else if (event.purpose === 'table') {
          firstLevels.push((awaited = { name: event.entry, fields: {}, note: 'not reached', steps: [walk] }));
        } else if (run.flagsWalkOf(this.decision.entry.words) === event) {
          // It repeats the walk that found the entry, so it is shown only if it decides.
          firstLevels.at(-1)?.steps?.push(walk);
        }
      } else if (event.layout === FIRST_STAGE_ENTRY) {
        if (awaited) Object.assign(awaited, this.stepOf(event));
        else (firstLevels ??= this.addStage('first stage', first, input)).push(this.stepOf(event));
        awaited = undefined;
      } else if (event.layout === SECOND_STAGE_ENTRY) {
        (secondLevels ??= this.addStage('second stage', second, input)).push(this.stepOf(event));
      } else this.steps.push(this.stepOf(event));
    }
  }

  private addStage(name: string, table: FirstStageTable | SecondStageTable | undefined, input: string): Step[] {
    const step = stage(name, table, `translates ${input}`);
    this.steps.push(step);
    return step.steps;
  }

  private stepOf(read: Read): Step {
    const { name, layout, words, descriptor } = read;
    const address = hex(read.address);
    if (!words || !descriptor) return { name, address, fields: {}, note: 'cannot be read: there is no memory here' };
    const updated = this.run.reader.updates.get(read.address);
    const flags = Object.entries(layout.fields).filter(
      ([, field]) => updated && field.isSet(updated) && !field.isSet(words),
    );
    const sets = flags.length > 0 ? `a walk would set ${flags.map(([flag]) => flag).join(' and ')}` : undefined;
    const step = entryStep({ name, layout, words }, this.placeOf(read), sets);
    return { ...step, address, ...this.decisive(descriptor.words) };
  }

  private placeOf({ name, layout, address }: Read): string | undefined {
    const { streamId, pasid } = this.probe;
    if (name === 'root entry') return `bus ${hex((streamId >> 8) & 0xff, 2)}`;
    if (name === 'context entry') return `function ${formatDevfn(streamId & 0xff)}`;
    if (name.startsWith('PASID'))
      return `${pasid === NO_PASID ? 'RID_PASID' : 'PASID'} ${hex(this.run.translator.pasid)}`;
    return isInterrupt(this.probe) ? undefined : `index ${(address % PAGE_SIZE) / layout.bytes}`;
  }

  private decisive(words: Uint32Array): Pick<Step, 'decisive'> {
    const { entry, field } = this.decision;
    return words === entry.words ? { decisive: field } : {};
  }
}

function stage(
  name: string,
  table: FirstStageTable | SecondStageTable | undefined,
  task: string,
): Step & { steps: Step[] } {
  const shape = table ? `; ${levelsText(table.levels.length)}, from ${hex(table.root)}` : '';
  return { name, fields: {}, note: `${task}${shape}`, steps: [] };
}

function nestedAccessText({ purpose, page, entry }: NestedAccess, { offset }: Probe): string {
  if (purpose === 'output') return `translates ${hex(addressOf(page, offset))}, the first stage's output`;
  const table = `the table at ${hex(addressOf(page))}`;
  return purpose === 'table' ? `finds ${table}` : `must allow writing to ${table}, to set a flag in the ${entry}`;
}
