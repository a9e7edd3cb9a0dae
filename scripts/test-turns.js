/**
 * Vitest gives up on a worker that has not read its messages for a minute, and a file of synchronous tests on a busy
 * host can take that long. This lets the event loop turn between tests.
 */
import { setTimeout } from 'node:timers/promises';
import { beforeEach } from 'vitest';

beforeEach(() => setTimeout(1));
