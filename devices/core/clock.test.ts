import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Clock } from './clock.js';

it('fires timers by deadline and then by arming, whatever was re-armed or cancelled', () => {
  const step = fc.record({ timer: fc.nat(15), delay: fc.option(fc.nat(20), { freq: 4 }) });
  fc.assert(
    fc.property(fc.array(step, { maxLength: 80, size: 'max' }), (steps) => {
      const clock = new Clock();
      const fired = [];
      const timers = Array.from({ length: 16 }, (_, index) =>
        clock.timer(`t${index}`, () => fired.push([index, clock.now])),
      );
      const expected = new Map();
      for (const { timer, delay } of steps) {
        expected.delete(timer);
        if (delay === null) timers[timer].cancel();
        else timers[timer].arm(expected.set(timer, delay).get(timer));
      }
      clock.advance(100);
      expect(fired).toEqual([...expected].sort((a, b) => a[1] - b[1]));
      expect(clock.now).toBe(100);
    }),
    { seed: 3 },
  );
});

it('returns from a timer that re-arms itself for ever', () => {
  const clock = new Clock();
  const timer = clock.timer('spin', () => timer.arm());
  timer.arm();
  clock.advance(5);
  expect([clock.now, timer.armed]).toEqual([5, true]);
});
