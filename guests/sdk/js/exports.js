// Connects the author's class to the component's exports. A component gets only the exports of its kind.

import { count, write } from 'ccrt:guest/log@1.1.0';
import { hostname } from 'ccrt:guest/node@1.1.0';

// This import comes before the author's code, whose top level may use the globals.
import { connectConsole } from './globals.js';
import Guest from 'ccrt-author';

import { ConfigError, DROP, HostError, KEEP, MESSAGES } from './ccrt.js';
import { Output, Results, fromBits, fromCandidate, fromMessage, toEdits, toMessage } from './model.js';
import { seedRandom } from './random.js';
import { toText } from './text.js';

// The most frames of an unexpected exception that go to the log.
const MAX_LOGGED_FRAMES = 8;

// The instance of the author's class, from `start` on.
let guest;

// By id, each series whose samples the guest takes: its target as `source`, and the author's `handler`.
const handlers = new Map();

// Returns an exception as a reason for the host. An unexpected one is also counted, and its stack is logged.
function explain(error) {
  if (!(error instanceof HostError)) {
    count('uncaught_exceptions', 1n);
    const frames = toText(error?.stack ?? '').split('\n', MAX_LOGGED_FRAMES);
    for (const frame of frames) {
      if (frame) write('debug', frame.split(' (')[0]);
    }
  }
  return toText(error);
}

// Wraps an aggregator's export. An exception is logged and then traps, since a partial aggregate is a wrong one.
const orTrap = (call) => (...parameters) => {
  try {
    return call(...parameters);
  } catch (error) {
    write('error', explain(error));
    throw error;
  }
};

// Wraps the handling of one series or message, so that an exception fails only that item.
const orFailed = (call) => (input) => {
  try {
    return call(input);
  } catch (error) {
    return { tag: 'failed', val: explain(error) };
  }
};

// Forgets the handlers of series that the host no longer sends.
function retire(ids) {
  for (const id of ids) handlers.delete(id);
}

// Converts the exception that refuses a configuration for the host.
function toProblem(error) {
  if (error instanceof ConfigError) {
    return { message: toText(error.message), path: [toText(error.key)], atKey: false, offset: undefined };
  }
  return { message: explain(error), path: [], atKey: false, offset: undefined };
}

export const lifecycle = {
  start(config) {
    connectConsole();
    seedRandom(`${hostname()} ${Date.now()}`);
    try {
      guest = new Guest(JSON.parse(config));
    } catch (error) {
      throw toProblem(error);
    }
    return [];
  },
};

// Plans one series, and converts the author's answer for the host.
function decide(candidate) {
  if (!guest.plan) return { tag: MESSAGES };
  const series = fromCandidate(candidate);
  const answer = guest.plan(series);

  if ([KEEP, DROP, MESSAGES].includes(answer)) return { tag: answer };
  if (typeof answer === 'function') {
    if (series.numberType) {
      handlers.set(candidate.id, { source: { id: candidate.id, type: series.numberType }, handler: answer });
    }
    return { tag: 'numbers' };
  }
  if (typeof answer !== 'object' || answer === null) throw new TypeError(`plan can't return ${answer}`);

  const multiply = Number(answer.multiply ?? 1);
  const divide = Number(answer.divide ?? 1);
  const scale = multiply === 1 && divide === 1 ? undefined : { multiply, divide };
  return { tag: 'rewrite', val: { edits: toEdits(answer), scale } };
}

export const plan = { decide: (candidates) => candidates.map(orFailed(decide)) };

export const numbers = {
  process({ ids, times, values }) {
    const output = new Output();
    const origins = [];
    const failures = [];
    for (let row = 0; row < ids.length; row += 1) {
      const { source, handler } = handlers.get(ids[row]);
      output.source = source;
      output.time = times[row];
      try {
        handler(fromBits(source.type, values[row]), output.time, output);
      } catch (error) {
        failures.push({ row, reason: explain(error) });
      }
      // Each sample that the handler has just pushed comes from this row.
      while (origins.length < output.ids.length) origins.push(row);
    }
    return { rows: output.toColumns(), origins, failures };
  },
  retire,
};

// Passes one message to the guest, which may answer with one message, an array or nothing.
function processMessage(message) {
  const answer = guest.message(fromMessage(message));
  const replacements = [answer ?? []].flat();
  return { tag: 'replace', val: replacements.map(toMessage) };
}

export const messages = { process: (input) => input.map(orFailed(processMessage)) };

// Offers one series to the aggregator, and returns whether the aggregator wants it.
function selectSeries(candidate) {
  const series = fromCandidate(candidate);
  const handler = guest.select(series);
  if (!handler) return false;
  handlers.set(candidate.id, { source: { id: candidate.id, type: series.numberType }, handler });
  return true;
}

export const aggregate = {
  select: orTrap((candidates) => candidates.map(selectSeries)),
  aggregate: orTrap(({ start, end }, { ids, times, values }) => {
    for (let row = 0; row < ids.length; row += 1) {
      const { source, handler } = handlers.get(ids[row]);
      handler(fromBits(source.type, values[row]), times[row]);
    }
    const results = new Results(start);
    guest.finish(results, end);
    return results.toWit();
  }),
  retire,
};

export const collect = {
  collect(time) {
    const results = new Results(time);
    let failure;
    try {
      guest.collect(results);
    } catch (error) {
      failure = explain(error);
    }
    return { results: results.toWit(), failure, baseline: Boolean(results.baseline) };
  },
};
