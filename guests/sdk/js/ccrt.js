// Write guests for ccrt in JavaScript. ccrt.d.ts documents each name.

import { run as runCommand } from 'ccrt:guest/commands@1.1.0';
import * as files from 'ccrt:guest/files@1.1.0';
import { send } from 'ccrt:guest/http@1.1.0';
import { latest as latestRound } from 'ccrt:guest/readings@1.1.0';
import { probe } from 'ccrt:guest/tcp@1.1.0';
import * as stored from 'ccrt:guest/state@1.1.0';
import * as hostTables from 'ccrt:guest/tables@1.1.0';
import { count } from 'ccrt:guest/log@1.1.0';
import { hostname, hwthreads } from 'ccrt:guest/node@1.1.0';

import { fromLabels, fromMessage, toUnsigned } from './model.js';
import { fromUtf8, toBytes, toText, toUtf8 } from './text.js';

export const KEEP = 'keep';
export const DROP = 'drop';
export const MESSAGES = 'messages';

export class ConfigError extends Error {
  constructor(key, message) {
    super(message);
    this.key = key;
  }
}

export class HostError extends Error {
  constructor({ kind, message }) {
    super(message);
    this.kind = kind;
  }
}

export class Timer {
  tick() {}

  flush() {}
}

export function event(name, text, time, { tags = {}, meta = {}, to } = {}) {
  const address = to === undefined ? {} : { 'ccrt.notify': [to].flat().join(',') };
  return { name, tags: { ...tags }, meta: { ...meta, ...address }, fields: { event: toText(text) }, time };
}

// Wraps a call to the host, so that the host's errors are thrown as HostError.
const withHostErrors = (call) => (...parameters) => {
  try {
    return call(...parameters);
  } catch (error) {
    throw error.payload?.kind ? new HostError(error.payload) : error;
  }
};

// Converts a string to UTF-8, and any other data to a Uint8Array.
const encode = (data) => (typeof data === 'string' ? toUtf8(data) : toBytes(data));

function toTimeout(milliseconds) {
  if (milliseconds === undefined) return undefined;
  return toUnsigned(Math.ceil(milliseconds), 32);
}

function toCounterAmount(amount) {
  const whole = BigInt(amount);
  if (whole !== BigInt.asUintN(64, whole)) throw new RangeError(`a counter can't grow by ${amount}`);
  return whole;
}

export const host = {
  hostname: () => hostname(),
  hwthreads: () => hwthreads(),
  count: (name, amount = 1) => count(toText(name), toCounterAmount(amount)),
  read: withHostErrors((path) => files.read(toText(path))),
  readText: withHostErrors((path) => fromUtf8(files.read(toText(path)))),
  listFolder: withHostErrors((path) => files.listFolder(toText(path))),
  statfs: withHostErrors((path) => files.statfs(toText(path))),
  probe: withHostErrors((name, port, timeoutMs) => probe(toText(name), toUnsigned(Number(port), 16), toTimeout(timeoutMs))),
  latest: withHostErrors((collector) => latestRound(toText(collector)).map(fromMessage)),
  run: withHostErrors((name) => {
    const finished = runCommand(toText(name));
    return { ...finished, text: fromUtf8(finished.output) };
  }),
  fetch: withHostErrors((url, { method = 'GET', headers = {}, body = '', timeoutMs } = {}) => {
    const requestHeaders = Object.entries(headers).map(([name, value]) => ({ name: toText(name), value: toText(value) }));
    const response = send({
      method: toText(method),
      url: toText(url),
      headers: requestHeaders,
      body: encode(body),
      timeoutMs: toTimeout(timeoutMs),
    });
    const responseHeaders = Object.fromEntries(response.headers.map(({ name, value }) => [name, value]));
    return { ...response, headers: responseHeaders, text: fromUtf8(response.body) };
  }),
  state: {
    get: (key) => stored.get(toText(key)) ?? undefined,
    set: (key, value) => stored.set(toText(key), encode(value)),
    remove: (key) => stored.remove(toText(key)),
    keys: () => stored.keys(),
    saveSoon: () => stored.saveSoon(),
  },
};

// Converts a row that is to be published. The host takes empty text for no value.
function toRow([key, cells]) {
  const labels = Object.entries(cells).map(([column, text]) => ({ key: toText(column), value: toText(text ?? '') }));
  return { key: toText(key), cells: labels };
}

export const tables = {
  names: () => hostTables.names(),
  get: withHostErrors((table, key) => {
    const cells = hostTables.get(toText(table), toText(key));
    return cells ? fromLabels(cells) : undefined;
  }),
  job(tags) {
    const part = tags.type ?? '';
    const partId = tags['type-id'];
    return tables.get('jobs', part === 'node' || partId === undefined ? part : `${part}/${partId}`);
  },
  keys: withHostErrors((table) => hostTables.keys(toText(table))),
  columnNames: withHostErrors((table) => hostTables.columnNames(toText(table))),
  publish: withHostErrors((table, rows) => {
    const entries = rows instanceof Map ? [...rows] : Object.entries(rows);
    hostTables.publish(toText(table), entries.map(toRow));
  }),
};
