// Write guests for ccrt in JavaScript. ccrt.d.ts documents each name.

import { run as runCommand } from 'ccrt:guest/commands@1.0.0';
import * as files from 'ccrt:guest/files@1.0.0';
import { send } from 'ccrt:guest/http@1.0.0';
import { latest as latestRound } from 'ccrt:guest/readings@1.0.0';
import { probe } from 'ccrt:guest/tcp@1.0.0';
import * as stored from 'ccrt:guest/state@1.0.0';
import { count } from 'ccrt:guest/log@1.0.0';
import { hostname, hwthreads } from 'ccrt:guest/node@1.0.0';

import { fromMessage } from './model.js';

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

const decode = (bytes) => new TextDecoder().decode(bytes);
const encode = (data) => (typeof data === 'string' ? new TextEncoder().encode(data) : data);

export const host = {
  hostname,
  hwthreads,
  count: (name, amount = 1) => count(name, BigInt(amount)),
  read: granted(files.read),
  readText: granted((path) => decode(files.read(path))),
  listFolder: granted(files.listFolder),
  statfs: granted(files.statfs),
  probe: granted((name, port, timeoutMs) => probe(name, port, timeoutMs)),
  latest: granted((collector) => latestRound(collector).map(fromMessage)),
  run: granted((name) => {
    const finished = runCommand(name);
    return { ...finished, text: decode(finished.output) };
  }),
  fetch: granted((url, { method = 'GET', headers = {}, body = '', timeoutMs } = {}) => {
    const pairs = Object.entries(headers).map(([name, value]) => ({ name, value }));
    const response = send({ method, url, headers: pairs, body: encode(body), timeoutMs });
    const received = Object.fromEntries(response.headers.map(({ name, value }) => [name, value]));
    return { ...response, headers: received, text: decode(response.body) };
  }),
  state: { get: stored.get, set: (key, value) => stored.set(key, encode(value)), remove: stored.remove, keys: stored.keys },
};
