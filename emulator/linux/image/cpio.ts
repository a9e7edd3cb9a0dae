import { posix } from 'node:path';

const TYPE = { folder: 0o040000, file: 0o100000, link: 0o120000, characterDevice: 0o020000 } as const;

interface Entry {
  readonly mode: number;
  readonly data: Uint8Array;
  readonly device?: readonly [major: number, minor: number];
}

function padding(length: number): Buffer {
  return Buffer.alloc(-length & 3);
}

function record(name: string, inode: number, { mode, data, device = [0, 0] }: Entry): Uint8Array[] {
  const path = Buffer.from(`${name}\0`);
  // Inode, mode, owner, group, links, time, size, the file system's device, a node's device, name size, checksum.
  const fields = [inode, mode, 0, 0, 1, 0, data.length, 0, 0, ...device, path.length, 0];
  const header = Buffer.from(`070701${fields.map((field) => field.toString(16).padStart(8, '0')).join('')}`);
  return [header, path, padding(header.length + path.length), data, padding(data.length)];
}

/** An archive in the "newc" format that Linux unpacks. Paths are absolute, and their folders are made as needed. */
export class Cpio {
  private readonly entries = new Map<string, Entry>();

  folder(path: string): void {
    if (path !== '/' && !this.entries.has(path)) this.add(path, { mode: TYPE.folder | 0o755, data: Buffer.alloc(0) });
  }

  file(path: string, data: Uint8Array | string, permissions = 0o644): void {
    this.add(path, { mode: TYPE.file | permissions, data: typeof data === 'string' ? Buffer.from(data) : data });
  }

  link(path: string, target: string): void {
    this.add(path, { mode: TYPE.link | 0o777, data: Buffer.from(target) });
  }

  characterDevice(path: string, major: number, minor: number): void {
    this.add(path, { mode: TYPE.characterDevice | 0o666, data: Buffer.alloc(0), device: [major, minor] });
  }

  toBuffer(): Buffer {
    const records = [...this.entries].flatMap(([path, entry], index) => record(path.slice(1), index + 1, entry));
    return Buffer.concat([...records, ...record('TRAILER!!!', 0, { mode: 0, data: Buffer.alloc(0) })]);
  }

  private add(path: string, entry: Entry): void {
    this.folder(posix.dirname(path));
    this.entries.set(path, entry);
  }
}
