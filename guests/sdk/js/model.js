// Messages, series and samples, and their form in the WIT.

import { declare, derive, release } from 'ccrt:guest/registry@1.0.0';

import { toText } from './text.js';

const floats = new Float64Array(1);
const bits = new BigUint64Array(floats.buffer);
const MAX_INT = 2n ** 63n - 1n;
const MAX_UINT = 2n ** 64n - 1n;

// Keys such as `constructor` must mean nothing.
function fromPairs(pairs, valueOf) {
  const object = Object.create(null);
  for (const pair of pairs) object[pair.key] = valueOf(pair);
  return object;
}

const fromLabels = (labels) => fromPairs(labels, (label) => label.value);
const toTime = (time) => BigInt.asIntN(64, BigInt(time));
const toLabel = (key, value) => ({ key: toText(key), value: toText(value) });
const toLabels = (labels = {}) => Object.entries(labels).map(([key, value]) => toLabel(key, value));

function toValueField(type) {
  if (!['float', 'int', 'uint', 'boolean'].includes(type)) throw new TypeError(`${type} isn't a type of number`);
  return { key: 'value', valueType: type };
}

function clamp(value, least, most) {
  const whole = typeof value === 'bigint' ? value : BigInt(Math.trunc(value));
  return whole < least ? least : whole > most ? most : whole;
}

function toBits(type, value) {
  switch (type) {
    case 'float':
      floats[0] = Number(value);
      return bits[0];
    case 'int':
      return BigInt.asUintN(64, clamp(value, -MAX_INT - 1n, MAX_INT));
    case 'uint':
      return clamp(value, 0n, MAX_UINT);
    default:
      return value ? 1n : 0n;
  }
}

// A parameter of another type would trap.
export function toUnsigned(value, width) {
  if (!Number.isInteger(value) || value < 0 || value >= 2 ** width) throw new RangeError(`${value} isn't a whole number of ${width} bits`);
  return value;
}

export function fromBits(type, column) {
  if (type === 'float') {
    bits[0] = column;
    return floats[0];
  }
  return type === 'boolean' ? column !== 0n : type === 'int' ? BigInt.asIntN(64, column) : column;
}

export function toEdits({ name, tags = {}, meta = {}, type }) {
  const edits = name === undefined ? [] : [{ tag: 'rename', val: toText(name) }];
  for (const [section, changes] of [['tag', tags], ['meta', meta]]) {
    for (const [key, value] of Object.entries(changes)) {
      edits.push(value === null ? { tag: `remove-${section}`, val: toText(key) } : { tag: `set-${section}`, val: toLabel(key, value) });
    }
  }
  return type === undefined ? edits : [...edits, { tag: 'set-field', val: toValueField(type) }];
}

export function fromCandidate({ id, series: { name, tags, meta, fields } }) {
  const numberType = fields.length === 1 && fields[0].valueType !== 'text' ? fields[0].valueType : undefined;
  return {
    name,
    tags: fromLabels(tags),
    meta: fromLabels(meta),
    fields: fromPairs(fields, (field) => field.valueType),
    numberType,
    derive: (changes) => ({ id: derive(id, toEdits(changes)), type: changes.type ?? numberType }),
  };
}

export function fromMessage({ name, tags, meta, fields, time }) {
  const unsigned = fields.filter((field) => field.value.tag === 'uint').map((field) => field.key);
  return { name, tags: fromLabels(tags), meta: fromLabels(meta), fields: fromPairs(fields, (field) => field.value.val), unsigned, time };
}

// Whatever doesn't fit the WIT's types must fail here, where it costs one message.
function toValue(value, unsigned) {
  const tag = { number: 'float', string: 'text', boolean: 'boolean', bigint: unsigned ? 'uint' : 'int' }[typeof value];
  const fits = typeof value !== 'bigint' || value === (unsigned ? BigInt.asUintN(64, value) : BigInt.asIntN(64, value));
  if (!tag || !fits) throw new TypeError(`a field can't hold ${value}`);
  return { tag, val: tag === 'text' ? toText(value) : value };
}

export function toMessage({ name, tags, meta, fields, unsigned = [], time }) {
  const values = Object.entries(fields).map(([key, value]) => ({ key: toText(key), value: toValue(value, unsigned.includes(key)) }));
  return { name: toText(name), tags: toLabels(tags), meta: toLabels(meta), fields: values, time: toTime(time) };
}

export class Output {
  ids = [];
  times = [];
  values = [];

  keep(value) {
    this.push(this.source, value);
  }

  push(target, value, time = this.time) {
    const [column, when] = [toBits(target.type, value), toTime(time)];
    this.ids.push(target.id >>> 0);
    this.times.push(when);
    this.values.push(column);
  }

  toColumns() {
    return { ids: this.ids, times: this.times, values: this.values };
  }
}

export class Results {
  baseline = false;
  #samples = new Output();
  #messages = [];

  constructor(time) {
    this.time = time;
  }

  metric(name, value, { tags, meta } = {}) {
    this.push({ name, tags, meta, fields: { value }, time: this.time });
  }

  push(message) {
    this.#messages.push(toMessage(message));
  }

  sample(series, value) {
    this.#samples.push(series, value, this.time);
  }

  declare(name, { tags, meta, type = 'float' } = {}) {
    return { id: declare({ name: toText(name), tags: toLabels(tags), meta: toLabels(meta), fields: [toValueField(type)] }), type };
  }

  release(series) {
    release(toUnsigned(series.id, 32));
  }

  toWit() {
    return { rows: this.#samples.toColumns(), messages: this.#messages };
  }
}
