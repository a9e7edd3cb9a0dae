/** `npm run schema`: writes the JSON Schema of machine files. */
import { writeFileSync } from 'node:fs';
import { packagePath } from '../../emulator/util/paths.js';
import { machineJsonSchema } from './machine.js';

writeFileSync(packagePath('machine.schema.json'), `${JSON.stringify(machineJsonSchema(), undefined, 2)}\n`);
