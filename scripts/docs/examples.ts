/** For the tests of the docs: the fenced blocks of each page, and the commands in them. */
import { readdirSync, readFileSync } from 'node:fs';
import { packagePath } from '../../emulator/util/paths.js';

export interface Block {
  readonly page: string;
  readonly line: number;
  readonly language: string;
  readonly text: string;
}

/** The files in a folder of the package that end so, as paths from its root. */
export function filesIn(folder: string, ending = ''): string[] {
  return readdirSync(packagePath(folder))
    .filter((name) => name.endsWith(ending))
    .map((name) => `${folder}/${name}`);
}

export const PAGES = ['README.md', ...filesIn('docs', '.md')];

export function blocksOf(page: string): Block[] {
  const source = readFileSync(packagePath(page), 'utf8');
  return [...source.matchAll(/^ *```(\w+)\n(.*?)^ *```$/gms)].map(({ 1: language, 2: text, index }) => ({
    page,
    line: source.slice(0, index).split('\n').length,
    language,
    text,
  }));
}

/** Whether a block is a piece of a file in docs/examples, whatever its indentation. */
export function isExcerpt({ text }: Block): boolean {
  const flat = (code: string): string => code.replace(/\s+/g, ' ').trim();
  return filesIn('docs/examples').some((file) => flat(readFileSync(packagePath(file), 'utf8')).includes(flat(text)));
}

const WORD = String.raw`(?:[^\s'"|;&<>()#]|'[^'\n]*'|"[^"\n]*")+`;
const COMMAND = new RegExp(String.raw`(?:^|[|;&(] *)(?:npx )?(iommulab|tsx|npm start|npm run)((?: +${WORD})*)`, 'g');

/** The calls of our own programs in a shell script, as their words. Variables are left as they are. */
export function commandsIn(script: string): string[][] {
  return script
    .replace(/\\\n/g, ' ')
    .split('\n')
    .flatMap((line) => [...line.trim().matchAll(COMMAND)])
    .map(([, program, rest]) => {
      const words = (rest.match(new RegExp(WORD, 'g')) ?? []).map((word) => word.replace(/(['"])(.*?)\1/g, '$2'));
      if (program !== 'npm start') return [program, ...words];
      return ['iommulab', ...(words.length > 0 ? words.slice(1) : ['test'])];
    });
}
