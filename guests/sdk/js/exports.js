// Connects the author's class to the component's exports. A component gets only the exports of its kind.

import { write } from 'ccrt:guest/log@1.1.0';
import { hostname } from 'ccrt:guest/node@1.1.0';

// This import comes before the author's code, whose top level may use the globals.
import { connectConsole } from './globals.js';
import Guest from 'ccrt-author';

import { ConfigError, DROP, KEEP, MESSAGES } from './ccrt.js';
import { explain } from './failures.js';
import { Output, Results, fromBits, fromCandidate, fromMessage, toEdits, toMessage } from './model.js';
import { seedRandom } from './random.js';
import { processSamples } from './samples.js';
import { forgetSeries } from './series-cache.js';
import { readDependencies, restrictLabels, takeUndeclaredRead, throwUndeclaredRead } from './shared-plans.js';
import { toText } from './text.js';
import { callTimer, explainMissingTicks, readPeriodMs } from './timer.js';

// The instance of the author's class, from `start` on.
let guest;

// What a processor's plan depends on, or undefined if plans aren't shared.
let dependencies;

// The time between a processor's ticks, or undefined if it wants none.
let periodMs;

// By id, each series whose samples the guest takes: its target as `source`, and the author's `handler`.
const handlers = [];

// Records a series' handler. The array gets no holes, since the engine is much slower with those, and with a Map.
function addHandler(id, type, handler) {
  while (handlers.length < id) handlers.push(undefined);
  handlers[id] = { source: { id, type }, handler };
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

// Forgets the series that the host no longer sends.
function retire(ids) {
  for (const id of ids) {
    if (handlers[id]) handlers[id] = undefined;
    forgetSeries(id);
  }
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
      dependencies = readDependencies(guest);
      periodMs = readPeriodMs(guest);
    } catch (error) {
      throw toProblem(error);
    }
    const warning = explainMissingTicks(guest);
    return warning ? [{ message: warning, path: [], atKey: false, offset: undefined }] : [];
  },
};

// Plans one series, and converts the author's answer for the host.
function decide(candidate) {
  if (!guest.plan) return { tag: MESSAGES };
  const series = fromCandidate(candidate);
  if (dependencies) restrictLabels(series, dependencies);
  let answer;
  try {
    answer = guest.plan(series);
  } finally {
    throwUndeclaredRead();
  }

  if ([KEEP, DROP, MESSAGES].includes(answer)) return { tag: answer };
  if (typeof answer === 'function') {
    if (dependencies && !dependencies.stateless) {
      throw new TypeError(
        'series that share a plan would share its handler; ' +
          'set stateless if it remembers nothing, or else remove planTags and planMeta',
      );
    }
    if (series.numberType) addHandler(candidate.id, series.numberType, answer);
    return { tag: 'numbers' };
  }
  if (typeof answer !== 'object' || answer === null) throw new TypeError(`plan can't return ${answer}`);

  const multiply = Number(answer.multiply ?? 1);
  const divide = Number(answer.divide ?? 1);
  const scale = multiply === 1 && divide === 1 ? undefined : { multiply, divide };
  return { tag: 'rewrite', val: { edits: toEdits(answer), scale } };
}

export const plan = { decide: (candidates) => candidates.map(orFailed(decide)) };

export const sharedPlans = { declare: () => dependencies };

export const timer = {
  periodMs: () => periodMs,
  tick: (now) => callTimer(guest, 'tick', now),
  flush: (now) => callTimer(guest, 'flush', now),
};

export const samples = { process: (input) => processSamples(input, guest, handlers), retire };

// The host calls `numbers` and `messages` only to test `samples`.
export const numbers = {
  process({ ids, times, values }) {
    const output = new Output();
    const origins = [];
    const failures = [];
    for (let row = 0; row < ids.length; row += 1) {
      const { source, handler } = handlers[ids[row]];
      output.source = source;
      output.time = times[row];
      try {
        handler(fromBits(source.type, values[row]), output.time, output);
        throwUndeclaredRead();
      } catch (error) {
        failures.push({ row, reason: explain(takeUndeclaredRead() ?? error) });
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
  addHandler(candidate.id, series.numberType, handler);
  return true;
}

export const aggregate = {
  select: orTrap((candidates) => candidates.map(selectSeries)),
  aggregate: orTrap(({ start, end }, { ids, times, values }) => {
    for (let row = 0; row < ids.length; row += 1) {
      const { source, handler } = handlers[ids[row]];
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
