/** The little that we read of guests' ELF files, all of which are little-endian. */

const DT_NEEDED = 1;

export function isElf(file: Buffer): boolean {
  return file.toString('latin1', 0, 4) === '\x7fELF';
}

function wordSize(file: Buffer): number {
  return file[4] === 2 ? 8 : 4;
}

function stringAt(strings: Buffer, offset: number): string {
  return strings.toString('utf8', offset, strings.indexOf(0, offset));
}

/** A section's contents, if the file is whole and has it. */
function section(file: Buffer, name: string): Buffer | undefined {
  if (!isElf(file)) return undefined;
  const word = wordSize(file);
  try {
    // No offset within a buffer needs more than the low half of a 64-bit field.
    const table = file.readUInt32LE(24 + 2 * word);
    const [entrySize, count, namesIndex] = [34, 36, 38].map((offset) => file.readUInt16LE(offset + 3 * word));
    const sections = Array.from({ length: count }, (_, index) => {
      const header = table + index * entrySize;
      const [start, size] = [2, 3].map((words) => file.readUInt32LE(header + 8 + words * word));
      return { name: file.readUInt32LE(header), data: file.subarray(start, start + size) };
    });
    const names = sections.at(namesIndex)?.data;
    return names && sections.find((each) => stringAt(names, each.name) === name)?.data;
  } catch (error) {
    if (error instanceof RangeError) return undefined;
    throw error;
  }
}

/** The strings of a section such as .modinfo or .interp. */
export function sectionStrings(file: Buffer, name: string): string[] | undefined {
  return section(file, name)?.toString().split('\0').filter(Boolean);
}

export function neededLibraries(file: Buffer): string[] {
  const [dynamic, strings] = [section(file, '.dynamic'), section(file, '.dynstr')];
  if (!dynamic || !strings) return [];
  const word = wordSize(file);
  const names: string[] = [];
  for (let at = 0; at + 2 * word <= dynamic.length; at += 2 * word) {
    if (dynamic.readUInt32LE(at) === DT_NEEDED) names.push(stringAt(strings, dynamic.readUInt32LE(at + word)));
  }
  return names;
}
