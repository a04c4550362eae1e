// Passes ticks and the flush to a processor that extends Timer.

import { Timer } from './ccrt.js';
import { explain } from './failures.js';
import { Results } from './model.js';

const MAX_PERIOD_MS = 2 ** 32 - 1;

// Returns the guest's period, or undefined if it wants no ticks. An invalid period throws.
export function readPeriodMs(guest) {
  const periodMs = guest instanceof Timer ? guest.periodMs : undefined;
  if (periodMs === undefined || periodMs === null) return undefined;
  if (typeof periodMs !== 'number' || !(periodMs > 0)) {
    throw new RangeError(`periodMs must be a positive number or undefined, not ${periodMs}`);
  }
  return Math.round(Math.min(periodMs, MAX_PERIOD_MS));
}

// Returns why a guest that seems to want ticks gets none, or undefined if nothing is amiss.
export function explainMissingTicks(guest) {
  if (guest instanceof Timer) {
    return guest.periodMs === undefined && guest.period !== undefined ? 'the guest gets no ticks without periodMs' : undefined;
  }
  return guest.tick && guest.periodMs !== undefined ? 'the guest gets no ticks without the base class Timer' : undefined;
}

// Calls the guest's `tick` or `flush`. Results from before an exception still count.
export function callTimer(guest, method, time) {
  const results = new Results(time);
  let failure;
  if (guest instanceof Timer) {
    try {
      guest[method](results);
    } catch (error) {
      failure = explain(error);
    }
  }
  return { results: results.toWit(), failure };
}
