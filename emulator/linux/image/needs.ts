/** What a guest test needs of the hardware, and whether a machine has it. */
import type { JsonObject } from '../../../devices/core/component.js';
import type { MachineFacts } from '../../machine/facts.js';

export interface HardwareNeeds {
  /** One of these IOMMU types. */
  readonly iommu: string[];
  /** One of these CPUs. */
  readonly cpu: string[];
  /** Each of these device types. */
  readonly devices: string[];
  /** The conditions of `@needs`. */
  readonly needs: string[];
}

const CONDITION = /^(\w+)(=|<=|>=)(\S+)$/;

export function checkCondition(condition: string): string {
  if (condition === 'pci' || CONDITION.test(condition)) return condition;
  throw new Error(`expected pci, KEY=VALUE, KEY<=NUMBER or KEY>=NUMBER, not "${condition}"`);
}

/** A test for another kind of machine is not even listed. */
export function isMeantFor({ iommu, cpu, needs }: HardwareNeeds, machine: MachineFacts): boolean {
  return (
    (cpu.length === 0 || cpu.includes(machine.cpu)) &&
    (iommu.length === 0 || machine.iommus.some(({ type }) => iommu.includes(type))) &&
    (!needs.includes('pci') || (machine.pci?.iommuMap.length ?? 0) > 0)
  );
}

function holds(condition: string, { iommus }: MachineFacts): boolean {
  const [, key, relation, wanted] = CONDITION.exec(condition) ?? [];
  return iommus.some(({ properties, features }) => {
    // An IOMMU with presets lists the values in force as its features.
    const value = { ...properties, ...(features as JsonObject | undefined) }[key];
    if (relation === '=') return String(value) === wanted;
    return relation === '<=' ? Number(value) <= Number(wanted) : Number(value) >= Number(wanted);
  });
}

/** Why a test that is meant for such machines must be skipped on this one, if so. */
export function unmetNeed({ devices, needs }: HardwareNeeds, machine: MachineFacts): string | undefined {
  const device = devices.find((wanted) => !machine.devices.some(({ type }) => type === wanted));
  if (device) return `the machine has no ${device}`;
  const condition = needs.find((each) => each !== 'pci' && !holds(each, machine));
  return condition && `it needs an IOMMU with ${condition}`;
}
