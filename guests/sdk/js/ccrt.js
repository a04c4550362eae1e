// Write guests for ccrt in JavaScript. ccrt.d.ts documents each name.

import { run as runCommand } from 'ccrt:guest/commands@1.0.0';
import * as files from 'ccrt:guest/files@1.0.0';
import { send } from 'ccrt:guest/http@1.0.0';
import { latest as latestRound } from 'ccrt:guest/readings@1.0.0';
import { probe } from 'ccrt:guest/tcp@1.0.0';
import * as stored from 'ccrt:guest/state@1.0.0';
import { count } from 'ccrt:guest/log@1.0.0';
import { hostname, hwthreads } from 'ccrt:guest/node@1.0.0';

import { fromMessage, toUnsigned } from './model.js';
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

const granted = (call) => (...parameters) => {
  try {
    return call(...parameters);
  } catch (error) {
    throw error.payload?.kind ? new HostError(error.payload) : error;
  }
};

const encode = (data) => (typeof data === 'string' ? toUtf8(data) : toBytes(data));
const toTimeout = (milliseconds) => (milliseconds === undefined ? undefined : toUnsigned(Math.ceil(milliseconds), 32));

export const host = {
  hostname: () => hostname(),
  hwthreads: () => hwthreads(),
  count: (name, amount = 1) => count(toText(name), BigInt.asUintN(64, BigInt(amount))),
  read: granted((path) => files.read(toText(path))),
  readText: granted((path) => fromUtf8(files.read(toText(path)))),
  listFolder: granted((path) => files.listFolder(toText(path))),
  statfs: granted((path) => files.statfs(toText(path))),
  probe: granted((name, port, timeoutMs) => probe(toText(name), toUnsigned(Number(port), 16), toTimeout(timeoutMs))),
  latest: granted((collector) => latestRound(toText(collector)).map(fromMessage)),
  run: granted((name) => {
    const finished = runCommand(toText(name));
    return { ...finished, text: fromUtf8(finished.output) };
  }),
  fetch: granted((url, { method = 'GET', headers = {}, body = '', timeoutMs } = {}) => {
    const pairs = Object.entries(headers).map(([name, value]) => ({ name: toText(name), value: toText(value) }));
    const response = send({ method: toText(method), url: toText(url), headers: pairs, body: encode(body), timeoutMs: toTimeout(timeoutMs) });
    const received = Object.fromEntries(response.headers.map(({ name, value }) => [name, value]));
    return { ...response, headers: received, text: fromUtf8(response.body) };
  }),
  state: {
    get: (key) => stored.get(toText(key)) ?? undefined,
    set: (key, value) => stored.set(toText(key), encode(value)),
    remove: (key) => stored.remove(toText(key)),
    keys: () => stored.keys(),
  },
};
