// Turns the author's exceptions into reasons for the host.

import { count, write } from 'ccrt:guest/log@1.1.0';

import { HostError } from './ccrt.js';
import { toText } from './text.js';

// The most frames of an unexpected exception that go to the log.
const MAX_LOGGED_FRAMES = 8;

// Returns an exception as a reason for the host. An unexpected one is also counted, and its stack is logged.
export function explain(error) {
  if (!(error instanceof HostError)) {
    count('uncaught_exceptions', 1n);
    const frames = toText(error?.stack ?? '').split('\n', MAX_LOGGED_FRAMES);
    for (const frame of frames) {
      if (frame) write('debug', frame.split(' (')[0]);
    }
  }
  return toText(error);
}
