// Passes ticks and the flush to a processor that extends Timer.

import { write } from 'ccrt:guest/log@1.1.0';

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

// Calls the guest's `tick` or `flush`, and returns its results. Those from before an exception still count.
export function callTimer(guest, method, now) {
  const results = new Results(now);
  if (guest instanceof Timer) {
    try {
      guest[method](results);
    } catch (error) {
      write('error', `${method} failed: ${explain(error)}`);
    }
  }
  return results.toWit();
}
