/** For tests: what must hold of an explanation and of a snapshot, whatever state the unit is in. */
import assert from 'node:assert/strict';
import { hex, PAGE_COUNT } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import { State } from '../../../devices/core/state.js';
import type { Outcome, Probe, Step, Walk } from '../../common/explanation.js';
import { isInterruptPage } from '../layouts/interrupts.js';
import type { Bench } from './bench.js';
import type { Workload } from './workload.js';

export function flatten(steps: readonly Step[]): Step[] {
  return steps.flatMap((step) => [step, ...flatten(step.steps ?? [])]);
}

/** Explains a probe and then sends it. One field decides, the sentence names it, and the DMA ends as it was told. */
export function checkExplanation(driver: Workload, probe: Probe): Walk {
  const { bench } = driver;
  const walk = bench.unit.inspect().explain(probe);
  const decisive = flatten(walk.steps).filter((step) => step.decisive);
  assert.equal(decisive.length, 1, `${walk.outcome.reason} has ${decisive.length} deciding steps`);
  const [{ name, decisive: field = '', fields, reserved = [] }] = decisive;
  assert.ok(field in fields || reserved.some((bit) => field === `bit ${bit}`), `the ${name} has no ${field}`);
  assert.ok(walk.outcome.reason.includes(field) && walk.outcome.reason.includes(name));

  // No explanation foresees an injected fault.
  const isInjecting = bench.injector.plans.some(({ kind }) => kind === 'walk-abort');
  let fault: string | undefined;
  const subscription = bench.board.trace.fault.events.subscribe((event) => (fault = event.name));
  driver.send(probe);
  subscription.unsubscribe();
  const told = walk.cachedOutcome ?? walk.outcome;
  if (isInjecting) return walk;
  assert.equal(fault, told.fault, told.reason);
  if (!fault && told.result !== 'interrupt') assert.equal(hex(bench.reached), told.physical, told.reason);
  return walk;
}

/** The extent from a probe's page says, at its start, its end and in between, what an explanation says. */
export function checkExtent({ unit }: Bench, { streamId, pasid, page }: Probe): void {
  const inspector = unit.inspect();
  const space = inspector.spaces(streamId, 8).find((each) => (each.pasid ?? NO_PASID) === pasid);
  if (!space) return;
  const { pages, target, read, write } = space.extentAt(page);
  assert.ok(pages >= 1, `an extent has ${pages} pages`);
  const last = Math.min(pages, PAGE_COUNT - page) - 1;
  for (const step of new Set([0, Math.floor(last / 2), last])) {
    if (pasid === NO_PASID && isInterruptPage(page + step)) {
      assert.equal(target, undefined);
      continue;
    }
    const ask = (isWrite: boolean): Outcome =>
      inspector.explain({
        streamId,
        pasid,
        page: page + step,
        offset: 0,
        write: isWrite,
        privileged: false,
        execute: false,
      }).outcome;
    const physical = target === undefined ? undefined : hex(BigInt(target + step) << 12n);
    const [reading, writing] = [ask(false), ask(true)];
    const where = `page ${hex(page)} + ${step} of ${pages}`;
    assert.equal(reading.physical, read ? physical : undefined, `${where}: ${reading.reason}`);
    assert.equal(writing.physical, write ? physical : undefined, `${where}: ${writing.reason}`);
  }
}

/** A clone goes on as the original does: the same trace, findings, state and memory. */
export function checkRoundTrip(driver: Workload, work: (driver: Workload) => void): void {
  const [original, restored] = [driver, driver.clone()].map((each) => {
    const { bench } = each;
    const events: unknown[] = [];
    const subscription = bench.board.trace.events.subscribe((event) => events.push(event));
    work(each);
    bench.sanitizer.review('checkpoint');
    subscription.unsubscribe();
    return { events, findings: bench.sanitizer.findings, state: State.save(bench) };
  });
  assert.deepEqual(restored.events, original.events);
  assert.equal(JSON.stringify(restored.findings, sorted), JSON.stringify(original.findings, sorted));
  assert.deepEqual(restored.state, original.state);
}

function sorted(_key: string, value: unknown): unknown {
  return value?.constructor === Object ? Object.fromEntries(Object.entries(value).sort()) : value;
}
