/** `npm run kernel -- NAME...` builds test kernels, picking up any change to their source, and prints their paths. */
import { InputError, MissingToolError, messageOf } from '../devices/core/errors.js';
import { TEST_KERNELS, testKernel, type TestKernelName } from '../emulator/linux/kernel/test-kernel.js';

try {
  const names = process.argv.slice(2);
  if (names.length === 0) throw new InputError(`Usage: npm run kernel -- NAME...\nNames: ${TEST_KERNELS.join(', ')}`);
  for (const name of names) {
    const kernel = await testKernel(name as TestKernelName, { rebuild: true });
    console.log(JSON.stringify({ name, ...kernel }, undefined, 2));
  }
} catch (error) {
  console.error(messageOf(error));
  process.exitCode = error instanceof InputError ? 2 : error instanceof MissingToolError ? 3 : 1;
}
