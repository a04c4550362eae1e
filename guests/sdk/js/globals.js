// Defines the globals that the SDK adds to the language. globals.d.ts declares them.

import { write } from 'ccrt:guest/log@1.1.0';

import { fromUtf8, toBytes, toText, toUtf8 } from './text.js';

// Whether the guest has started. The top level of each file runs at build time, when a call to the host would trap.
let hasHost = false;

// Makes `console` write to the log. Until then it discards everything.
export function connectConsole() {
  hasHost = true;
}

// Formats one argument of `console.log`. Objects become JSON where that is possible.
function formatForLog(value) {
  if (typeof value !== 'object' || value instanceof Error) return String(value);
  try {
    return JSON.stringify(value, (_, part) => (typeof part === 'bigint' ? `${part}n` : part));
  } catch {
    return Object.prototype.toString.call(value);
  }
}

// Returns a method of `console` that writes at this level.
const logAt = (level) => (...values) => {
  if (hasHost) write(level, toText(values.map(formatForLog).join(' ')));
};

globalThis.console = {
  debug: logAt('debug'),
  log: logAt('info'),
  info: logAt('info'),
  warn: logAt('warn'),
  error: logAt('error'),
};

globalThis.TextEncoder = class {
  encode(text = '') {
    return toUtf8(text);
  }
};

globalThis.TextDecoder = class {
  constructor(encoding = 'utf-8') {
    if (!/^utf-?8$/i.test(encoding)) throw new RangeError(`TextDecoder reads UTF-8, not ${encoding}`);
  }

  decode(data) {
    return fromUtf8(toBytes(data));
  }
};
