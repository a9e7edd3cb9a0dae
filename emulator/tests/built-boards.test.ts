import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { createMachine } from '../machine/create.js';
import { boardNames } from '../machine/file/file.js';
import { packagePath } from '../util/paths.js';

test.each(boardNames())('the board %s that the build has parsed is the one in its file', async (board) => {
  const built = await import(pathToFileURL(packagePath('dist/index.js')).href);
  expect(built.createMachine(board).describe()).toEqual(createMachine(board).describe());
});
