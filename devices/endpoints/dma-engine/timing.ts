/**
 * How long work takes in virtual time. All work takes some, and more than it takes to emulate, so that an engine that
 * is programmed to start itself for ever cannot hold up a clock that follows the wall.
 */
import { MICROSECOND } from '../../core/clock.js';

/** From a doorbell to the first access, and the shortest delay that a descriptor gets. */
export const START_TIME = 10 * MICROSECOND;
/** A channel takes this many steps at once, each with at most one access to memory, and then rests. */
export const BURST_STEPS = 40;
export const REST_TIME = 100 * MICROSECOND;
