/** Runs one scenario on a machine of its own. */
import { inspect } from 'node:util';
import { InputError } from '../../devices/core/errors.js';
import type { Finding } from '../../iommu/common/sanitizer.js';
import { LastAccesses } from '../explain/incidents.js';
import { DmaError, type TestDevice } from '../host/endpoints/test-device.js';
import { HostError } from '../host/errno.js';
import { Host } from '../host/host.js';
import type { Machine } from '../machine/machine.js';
import { loadMachine } from '../snapshot/load.js';
import type { TestResult } from '../util/test-result.js';
import { featuresOf, type Run } from './plan.js';
import type { Scenario, ScenarioContext } from './scenario.js';

export type Outcome = Omit<TestResult, 'name' | 'machine'> & { readonly findings: readonly Finding[] };

const DEFAULT_TIMEOUT_SECONDS = 60;
const LONGEST_TIMEOUT_MS = 2 ** 31 - 1;

/** @param onBuilt Sees the machine before the host stack boots on it. */
export async function runScenario(run: Run, onBuilt: (machine: Machine) => void): Promise<Outcome> {
  const started = performance.now();
  let machine: Machine;
  try {
    machine = await loadMachine(run.machine, run.options);
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    if (run.mayNotFit) return skipped(error);
    throw new InputError(`${run.scenario.file}: "${run.scenario.name}": ${error.message}`);
  }

  let message: string | undefined;
  const accesses = new LastAccesses(machine);
  let explanation: string | undefined;
  try {
    onBuilt(machine);
    await play(run, machine);
  } catch (error) {
    // It names or needs something that the board has, and the user's machine has not.
    if (run.mayNotFit && error instanceof InputError) return skipped(error);
    message = describeFailure(error);
  } finally {
    if (message !== undefined || machine.sanitizer.failed) explanation = accesses.text() || undefined;
    machine.close();
  }
  const rules = new Set(machine.sanitizer.findings.map(({ rule }) => rule));
  if (machine.sanitizer.failed) message ??= `the sanitizer found: ${[...rules].join(', ')}`;
  const seconds = Math.round(performance.now() - started) / 1000;
  return {
    status: message === undefined ? 'passed' : 'failed',
    message,
    explanation,
    seconds,
    findings: machine.sanitizer.findings,
  };
}

function skipped({ message }: Error): Outcome {
  return { status: 'skipped', message, seconds: 0, findings: [] };
}

/** On a machine with devices of its own, a bundled scenario means one that it has added, or else any that can fill. */
function fittingDevice(host: Host, { options: { devices: added = [], machine: own } }: Scenario): TestDevice {
  if (own !== undefined) return host.testDevice();
  const { name, devices } = host.machine.description;
  const meant = devices.slice(-added.length).map(({ values }) => values);
  for (const type of ['dma-engine', 'edu']) {
    const device = meant.find((each) => each.type === type);
    if (device) return host.testDevice(String(device.id));
  }
  if (added.length > 0) return host.testDevice();
  throw new InputError(`${name} has no dma-engine or edu`);
}

async function play(run: Run, machine: Machine): Promise<void> {
  const { driver, needs = [], timeout = DEFAULT_TIMEOUT_SECONDS } = run.scenario.options;
  const host = new Host(machine, { driver });
  const lacking = needs.filter((need) => !featuresOf(host).has(need));
  if (run.mayNotFit && lacking.length > 0) throw new InputError(`${machine.name} lacks ${lacking.join(', ')}`);
  let device: ScenarioContext['device'] | undefined;
  const context = {
    machine,
    host,
    get device(): ScenarioContext['device'] {
      return (device ??= run.mayNotFit ? fittingDevice(host, run.scenario) : host.testDevice());
    },
  };

  let fail: (reason: unknown) => void = () => undefined;
  const failure = new Promise<never>((_, reject) => (fail = reject));
  const timer = setTimeout(
    () => fail(`it did not end within ${timeout} s`),
    Math.min(timeout * 1000, LONGEST_TIMEOUT_MS),
  );
  // A transfer that the scenario forgot to await fails that scenario, not the process.
  process.on('unhandledRejection', fail).on('uncaughtException', fail);
  try {
    await Promise.race([failure, Promise.resolve(run.scenario.body(context)).then(() => new Promise(setImmediate))]);
    host.checkpoint();
  } finally {
    clearTimeout(timer);
    process.off('unhandledRejection', fail).off('uncaughtException', fail);
  }
}

/** The error, with the frames of its stack that lie in scenarios. */
function describeFailure(error: unknown): string {
  if (!(error instanceof Error)) return typeof error === 'string' ? error : inspect(error);
  const frames = (error.stack ?? '').split('\n').filter((line) => /^\s+at .*\//.test(line) && !line.includes('node:'));
  const inScenarios = frames.filter((line) => !/\/(dist\/[^/]+|emulator\/.+)\.[jt]s:/.test(line));
  const explainsItself = error instanceof DmaError || error instanceof HostError;
  return [`${error.name}: ${error.message}`, ...(inScenarios.length > 0 || explainsItself ? inScenarios : frames)].join(
    '\n',
  );
}
