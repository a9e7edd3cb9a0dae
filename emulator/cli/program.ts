/** The parser of the command line. Each subcommand imports what it needs only when it runs. */
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { packagePath } from '../util/paths.js';
import { addDescribeCommand } from './describe.js';
import { addExplainCommand } from './explain.js';
import { addKernelCommand } from './kernel.js';
import { addLinuxCommand } from './linux.js';
import { examples, printable } from './output.js';
import { addMonitorCommand } from './monitor.js';
import { addRunCommand } from './run.js';
import { addTestCommand } from './test.js';
import { addTraceCommand } from './trace.js';

export function createProgram(): Command {
  const { version, description } = JSON.parse(readFileSync(packagePath('package.json'), 'utf8')) as Record<
    string,
    string
  >;

  const program = new Command('iommulab').description(description).version(version).exitOverride();
  program.configureOutput({ outputError: (text, write) => write(printable(text)) });
  program.addHelpText('after', examples('test', 'linux smmuv3', 'describe', 'help run'));
  addTestCommand(program);
  addDescribeCommand(program);
  addLinuxCommand(program);
  addKernelCommand(program);
  addRunCommand(program);
  addMonitorCommand(program);
  addExplainCommand(program);
  addTraceCommand(program);
  return program;
}
