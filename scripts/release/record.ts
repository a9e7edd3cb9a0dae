/**
 * `tsx scripts/release/record.ts CLONE LINUX.json`: stores the surface of a release in samples/, from a built clone of
 * it and the output of its `linux smmuv3 --json`.
 */
import { readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { packagePath } from '../../emulator/util/paths.js';
import { keysOf } from './facts.js';
import { Package } from './surface.js';
import { typeGraph } from './type-graph.js';

const [root, linuxReport] = process.argv.slice(2).map((path) => resolve(path));
const { version } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')) as { version: string };

/** JSON with a line for each entry, down to a depth. */
function lines(value: object, depth: number): string {
  if (depth === 0) return JSON.stringify(value);
  const entries = Object.entries(value).map(([key, inner]) => `${JSON.stringify(key)}:${lines(inner, depth - 1)}`);
  return `{\n${entries.join(',\n')}\n}`;
}

function store(name: string, data: object, depth = 1): void {
  writeFileSync(packagePath('scripts/release/samples', `${version}-${name}.json`), `${lines(data, depth)}\n`);
}

const release = new Package(root);
const { RULE_NAMES } = (await import(join(root, 'iommu/sanitizer/rules.ts'))) as { RULE_NAMES: string[] };
store('types', typeGraph(root), 2);
store('flags', await release.flags());
store('calls', await release.calls());
store('names', { ...(await release.names()), rules: RULE_NAMES });
store('paths', release.paths());
store('linux', { report: keysOf(JSON.parse(readFileSync(linuxReport, 'utf8'))) });
