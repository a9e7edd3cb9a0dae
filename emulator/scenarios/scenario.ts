/** A scenario: one driver test, and what it needs of a machine. */
import type { JsonObject } from '../../devices/core/component.js';
import type { CacheMode } from '../../iommu/common/cache.js';
import type { Rule } from '../../iommu/sanitizer/rules.js';
import type { Host } from '../host/host.js';
import type { MachineSpec } from '../machine/create.js';
import type { Overrides } from '../machine/file/description.js';
import type { Machine } from '../machine/machine.js';

export interface ScenarioContext {
  /** A new machine, for this scenario alone. */
  readonly machine: Machine;
  /** The host stack, booted on it. */
  readonly host: Host;
  /** The machine's first test device. */
  readonly device: ReturnType<Host['testDevice']>;
}

export interface ScenarioOptions extends Overrides {
  /** The IOMMU types that it is about. */
  readonly iommu?: string | readonly string[];
  /** Features that the IOMMU's driver must report, and `pci`. */
  readonly needs?: readonly string[];
  /** The one machine that it runs on. A relative path starts at the scenario's folder. */
  readonly machine?: MachineSpec;
  /** For a scenario that observes what the caches hold; it overrides `--caches`. */
  readonly caches?: CacheMode;
  /** The sanitizer's rules that it breaks on purpose. */
  readonly suppress?: readonly Rule[];
  /** Choices for the IOMMU's driver. */
  readonly driver?: JsonObject;
  /** In seconds of wall time; 60 unless given. */
  readonly timeout?: number;
}

export type ScenarioBody = (context: ScenarioContext) => void | Promise<void>;

export interface Scenario {
  readonly name: string;
  readonly options: ScenarioOptions;
  readonly body: ScenarioBody;
}

/** Declares a scenario. A file's default export is one of these, or an array of them. It fails by throwing. */
export function scenario(name: string, body: ScenarioBody): Scenario;
export function scenario(name: string, options: ScenarioOptions, body: ScenarioBody): Scenario;
export function scenario(name: string, ...rest: [ScenarioBody] | [ScenarioOptions, ScenarioBody]): Scenario {
  const [options, body] = rest.length === 1 ? [{}, rest[0]] : rest;
  return { name, options, body };
}
