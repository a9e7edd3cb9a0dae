/** Runs what most commands start with, so that the code cache holds it compiled. It leaves no trace. */
import { createProgram } from '../cli/program.js';
import { boardNames } from '../machine/file/file.js';
import { loadMachine } from '../snapshot/load.js';

export async function warmUp(): Promise<void> {
  const program = createProgram();
  for (const command of program.commands) command.action(() => undefined);
  await program.parseAsync(['run', 'board', '--device', 'edu', '--assign', 'edu0=socket'], { from: 'user' });
  const [{ Assignments }] = await Promise.all([import('../vfio-user/assign.js'), import('../qtest/server.js')]);
  for (const board of boardNames()) {
    const machine = await loadMachine(board);
    const assignments = new Assignments(machine, () => undefined);
    const { host } = assignments;
    const context = host.openIommufd({ allowUnsafeInterrupts: true });
    if (machine.pci) host.vfio.open(host.testDevice().id, context).binding.attach(context.createIoas());
    assignments.close();
    machine.close();
  }
}
