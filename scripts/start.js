/** `npm start -- ARGS`: sets the clone up, then runs `iommulab ARGS`, or `iommulab test` without arguments. */
import { pathToFileURL } from 'node:url';
import { COMMAND, setUp } from './setup.js';

setUp();
// npm moves to the package's root, but the user's relative paths start where they typed the command.
if (process.env.npm_lifecycle_event === 'start' && process.env.INIT_CWD) process.chdir(process.env.INIT_CWD);
if (process.argv.length === 2) process.argv.push('test');
await import(pathToFileURL(COMMAND).href);
