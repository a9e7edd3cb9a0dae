#!/usr/bin/env node
/** The `iommulab` command. Each subcommand imports what it needs only when it runs. */
import { readFileSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { InputError, MissingToolError } from '../../devices/core/errors.js';
import { packagePath } from '../paths.js';
import { addDescribeCommand } from './describe.js';
import { addLinuxCommand } from './linux.js';
import { EXIT, printable } from './output.js';
import { addRunCommand } from './run.js';
import { addTestCommand } from './test.js';

const { version, description } = JSON.parse(readFileSync(packagePath('package.json'), 'utf8')) as Record<
  string,
  string
>;

const program = new Command('iommulab').description(description).version(version).exitOverride();
addTestCommand(program);
addDescribeCommand(program);
addLinuxCommand(program);
addRunCommand(program);

// A reader that has had enough, as `head` has, is no error.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') throw error;
});

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? EXIT.ok : EXIT.badInput;
  } else if (error instanceof InputError || error instanceof MissingToolError) {
    process.stderr.write(`iommulab: ${printable(error.message)}\n`);
    process.exit(error instanceof InputError ? EXIT.badInput : EXIT.missingTool);
  } else {
    throw error;
  }
}
