/** The quick check. commands.full.test.ts runs the commands. */
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { machineOptions } from '../../emulator/cli/machine-options.js';
import { selectGuestTests } from '../../emulator/linux/image/guest-test.js';
import { createMachine } from '../../emulator/machine/create.js';
import { boardNames } from '../../emulator/machine/file/file.js';
import { packagePath } from '../../emulator/util/paths.js';
import { asksForHelp, documentedCalls, parseCall } from './calls.js';
import { commandsIn } from './examples.js';

const { scripts } = JSON.parse(readFileSync(packagePath('package.json'), 'utf8'));

function check(args) {
  const flags = parseCall(args);
  const [board] = flags.operands;
  const needsFile = flags.module || flags.device?.some((spec) => spec.includes('file='));
  if (!['linux', 'run', 'describe'].includes(args[0]) || !boardNames().includes(board) || needsFile) return;
  const machine = createMachine(board, {
    ...machineOptions(flags),
    forGuestTests: args[0] === 'linux',
  }).describe();
  const wanted = (flags.test ?? []).filter((pattern) => !/\.(c|sh)$/.test(pattern));
  if (wanted.length > 0) selectGuestTests({ wanted, thorough: true, machine });
}

test('the commands of a page are found as a shell would read them', () => {
  const script = `npm start # quick\ndmesg | npx iommulab explain "a b" \\\n  --json >out &\nsh -c 'make; iommulab linux vtd'\ncd iommulab`;
  expect(commandsIn(script)).toEqual([
    ['iommulab', 'test'],
    ['iommulab', 'explain', 'a b', '--json'],
    ['iommulab', 'linux', 'vtd'],
  ]);
  expect(documentedCalls().length).toBeGreaterThan(15);
});

test.each(documentedCalls())('the commands in %s parse, and their machines build', (_, commands) => {
  for (const [program, ...args] of commands) {
    if (program === 'npm run') expect(Object.keys(scripts)).toContain(args[0]);
    if (program === 'iommulab' && !asksForHelp(args)) expect(() => check(args), args.join(' ')).not.toThrow();
  }
});
