import { test } from 'vitest';
import { asksForHelp, documentedCalls, parseCall } from './calls.js';
import { Reader } from './reader.js';

const MONITOR = /^(\$\{?[A-Z_]*(ADDRESS|MONITOR)\}?|(http|ws):\/\/.*)$/;

async function follow(reader, [program, ...words]) {
  // Building and booting are left to the tests under Linux, and `events` would wait for ever.
  if (program === 'npm run' || ['linux', 'kernel'].includes(words[0])) return;
  if (words[0] === 'monitor' && words[2] === 'events') return;
  if (program === 'tsx' || asksForHelp(words)) return reader.run(program, ...words);
  const callsMonitor = words[0] === 'monitor' || words.some((word) => MONITOR.test(word));
  if (callsMonitor && !reader.address) await reader.serve('run', 'smmuv3', '--monitor', '0');
  // A port that the docs name may be someone else's here.
  const isPort = (at) => /^--(monitor|serve)$/.test(words[at - 1]) && /^\d+$/.test(words[at]);
  const args = words.map((word, at) => (MONITOR.test(word) ? reader.address : isPort(at) ? '0' : word));
  const endless = args[0] === 'run' || parseCall(args).serve !== undefined;
  return endless ? reader.serve(...args) : reader.run(program, ...args);
}

test.each(documentedCalls())('the headless commands in %s run as written', async (_, commands) => {
  const reader = new Reader();
  try {
    for (const command of commands) await follow(reader, command);
  } finally {
    await reader.stop();
  }
});
