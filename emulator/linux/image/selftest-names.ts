/**
 * The names of the kernel's own tests, such as `selftests/iommu/iommufd/FIXTURE.VARIANT.TEST`. The start of one, up to a
 * slash or a dot, names all that lie below it.
 */
export const SELFTESTS = 'selftests';

function isWithin(name: string, start: string): boolean {
  return name.startsWith(start) && /^([/.]|$)/.test(name.slice(start.length));
}

export function isSelftest(name: string): boolean {
  return isWithin(name, SELFTESTS);
}

/** Whether a test or a group of tests is among those wanted, or may have some of them below it. */
export function isWanted(name: string, wanted: readonly string[]): boolean {
  return wanted.map((each) => each.replace(/[/.]$/, '')).some((each) => isWithin(name, each) || isWithin(each, name));
}
