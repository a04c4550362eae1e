// Connects the author's class to the exports. A component gets those of its kind.

import { count, write } from 'ccrt:guest/log@1.0.0';
import { hostname } from 'ccrt:guest/node@1.0.0';

// Before the author's code, whose top level may use the globals.
import { connectConsole } from './globals.js';
import Guest from 'ccrt-author';

import { ConfigError, DROP, HostError, KEEP, MESSAGES } from './ccrt.js';
import { Output, Results, fromBits, fromCandidate, fromMessage, toEdits, toMessage } from './model.js';
import { seedRandom } from './random.js';
import { toText } from './text.js';

let guest;

// For each series whose samples the guest takes: the series, and the function.
const handlers = new Map();

// The reason for the host. Where an unexpected exception came from goes to the log.
function explain(error) {
  if (!(error instanceof HostError)) {
    count('uncaught_exceptions', 1n);
    for (const frame of toText(error?.stack ?? '').split('\n', 8).filter(Boolean)) write('debug', frame.split(' (')[0]);
  }
  return toText(error);
}

// An aggregator's exception is a trap, since a partial aggregate is a wrong one.
const orTrap = (call) => (...parameters) => {
  try {
    return call(...parameters);
  } catch (error) {
    write('error', explain(error));
    throw error;
  }
};

const orFailed = (call) => (input) => {
  try {
    return call(input);
  } catch (error) {
    return { tag: 'failed', val: explain(error) };
  }
};

const retire = (ids) => ids.forEach((id) => handlers.delete(id));

function decide(candidate) {
  if (!guest.plan) return { tag: MESSAGES };
  const series = fromCandidate(candidate);
  const answer = guest.plan(series);
  if ([KEEP, DROP, MESSAGES].includes(answer)) return { tag: answer };
  if (typeof answer === 'function') {
    if (series.numberType) handlers.set(candidate.id, [{ id: candidate.id, type: series.numberType }, answer]);
    return { tag: 'numbers' };
  }
  if (typeof answer !== 'object' || answer === null) throw new TypeError(`plan can't return ${answer}`);
  const [multiply, divide] = [Number(answer.multiply ?? 1), Number(answer.divide ?? 1)];
  return { tag: 'rewrite', val: { edits: toEdits(answer), scale: multiply === 1 && divide === 1 ? undefined : { multiply, divide } } };
}

export const lifecycle = {
  start(config) {
    connectConsole();
    seedRandom(`${hostname()} ${Date.now()}`);
    try {
      guest = new Guest(JSON.parse(config));
    } catch (error) {
      const [message, path] = error instanceof ConfigError ? [toText(error.message), [toText(error.key)]] : [explain(error), []];
      throw { message, path, atKey: false, offset: undefined };
    }
    return [];
  },
};

export const plan = { decide: (candidates) => candidates.map(orFailed(decide)) };

export const numbers = {
  process({ ids, times, values }) {
    const [output, origins, failures] = [new Output(), [], []];
    for (let row = 0; row < ids.length; row += 1) {
      const [source, handler] = handlers.get(ids[row]);
      output.source = source;
      output.time = times[row];
      try {
        handler(fromBits(source.type, values[row]), output.time, output);
      } catch (error) {
        failures.push({ row, reason: explain(error) });
      }
      while (origins.length < output.ids.length) origins.push(row);
    }
    return { rows: output.toColumns(), origins, failures };
  },
  retire,
};

const replace = (message) => ({ tag: 'replace', val: [guest.message(fromMessage(message)) ?? []].flat().map(toMessage) });

export const messages = { process: (input) => input.map(orFailed(replace)) };

export const aggregate = {
  select: orTrap((candidates) => candidates.map((candidate) => {
    const series = fromCandidate(candidate);
    const observer = guest.select(series);
    if (observer) handlers.set(candidate.id, [{ type: series.numberType }, observer]);
    return Boolean(observer);
  })),
  aggregate: orTrap(({ start, end }, { ids, times, values }) => {
    ids.forEach((id, row) => {
      const [{ type }, observer] = handlers.get(id);
      observer(fromBits(type, values[row]), times[row]);
    });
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
