import { expect, onTestFinished, test, vi } from 'vitest';
import { Stopwatch } from './stopwatch.js';

test('a time-out does not count the time for which the guest is paused', () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const stopwatch = new Stopwatch();
  const expired = vi.fn();
  stopwatch.after(2, expired);
  vi.advanceTimersByTime(1500);
  stopwatch.setStopped(true);
  vi.advanceTimersByTime(60_000);
  stopwatch.setStopped(false);
  vi.advanceTimersByTime(499);
  expect(expired).not.toHaveBeenCalled();
  vi.advanceTimersByTime(1);
  expect(expired).toHaveBeenCalledOnce();
});
