// Converts messages, series and samples from and to their form in the WIT.

import { declare, derive, release } from 'ccrt:guest/registry@1.1.0';

import { toText } from './text.js';

// Two views of the same eight bytes, which convert between a float and its bits.
const floats = new Float64Array(1);
const bits = new BigUint64Array(floats.buffer);

const MIN_INT = -(2n ** 63n);
const MAX_INT = 2n ** 63n - 1n;
const MAX_UINT = 2n ** 64n - 1n;

// Builds an object from labels or fields. It has no prototype, so that keys such as `constructor` mean nothing.
function fromPairs(pairs, valueOf) {
  const object = Object.create(null);
  for (const pair of pairs) object[pair.key] = valueOf(pair);
  return object;
}

export const fromLabels = (labels) => fromPairs(labels, (label) => label.value);
export const toTime = (time) => BigInt.asIntN(64, BigInt(time));
const toLabel = (key, value) => ({ key: toText(key), value: toText(value) });
const toLabels = (labels = {}) => Object.entries(labels).map(([key, value]) => toLabel(key, value));

// Returns the field `value` of this type.
function toValueField(type) {
  if (!['float', 'int', 'uint', 'boolean'].includes(type)) throw new TypeError(`${type} isn't a type of number`);
  return { key: 'value', valueType: type };
}

// Cuts a number towards zero, and returns it as a bigint within the range.
function clamp(value, min, max) {
  const whole = typeof value === 'bigint' ? value : BigInt(Math.trunc(value));
  if (whole < min) return min;
  if (whole > max) return max;
  return whole;
}

// Converts a value to the bits for a column of this type.
export function toBits(type, value) {
  switch (type) {
    case 'float':
      floats[0] = Number(value);
      return bits[0];
    case 'int':
      return BigInt.asUintN(64, clamp(value, MIN_INT, MAX_INT));
    case 'uint':
      return clamp(value, 0n, MAX_UINT);
    default:
      return value ? 1n : 0n;
  }
}

// Returns `value` if it is an unsigned integer of `width` bits, and throws otherwise. Passing any other
// value to the host would trap.
export function toUnsigned(value, width) {
  if (!Number.isInteger(value) || value < 0 || value >= 2 ** width) {
    throw new RangeError(`${value} isn't a whole number of ${width} bits`);
  }
  return value;
}

// Returns the value that the bits in a column of this type stand for.
export function fromBits(type, valueBits) {
  switch (type) {
    case 'float':
      bits[0] = valueBits;
      return floats[0];
    case 'boolean':
      return valueBits !== 0n;
    case 'int':
      return BigInt.asIntN(64, valueBits);
    default:
      return valueBits;
  }
}

// Converts `Changes` to the WIT's list of edits.
export function toEdits({ name, tags = {}, meta = {}, type }) {
  const edits = [];
  if (name !== undefined) edits.push({ tag: 'rename', val: toText(name) });
  for (const [section, changes] of [['tag', tags], ['meta', meta]]) {
    for (const [key, value] of Object.entries(changes)) {
      if (value === null) {
        edits.push({ tag: `remove-${section}`, val: toText(key) });
      } else {
        edits.push({ tag: `set-${section}`, val: toLabel(key, value) });
      }
    }
  }
  if (type !== undefined) edits.push({ tag: 'set-field', val: toValueField(type) });
  return edits;
}

// Returns the `Series` that the author sees for a new series.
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
  return {
    name,
    tags: fromLabels(tags),
    meta: fromLabels(meta),
    fields: fromPairs(fields, (field) => field.value.val),
    unsigned,
    time,
  };
}

// Converts a field's value. A value that doesn't fit the WIT's types must throw here, where that costs
// only one message.
function toValue(value, unsigned) {
  const tag = { number: 'float', string: 'text', boolean: 'boolean', bigint: unsigned ? 'uint' : 'int' }[typeof value];
  const fits = typeof value !== 'bigint' || value === (unsigned ? BigInt.asUintN(64, value) : BigInt.asIntN(64, value));
  if (!tag || !fits) throw new TypeError(`a field can't hold ${value}`);
  return { tag, val: tag === 'text' ? toText(value) : value };
}

export function toMessage({ name, tags, meta, fields, unsigned = [], time }) {
  const values = Object.entries(fields).map(([key, value]) => ({
    key: toText(key),
    value: toValue(value, unsigned.includes(key)),
  }));
  return { name: toText(name), tags: toLabels(tags), meta: toLabels(meta), fields: values, time: toTime(time) };
}

// Collects samples as columns. For a processor, the exports set `source` and `time` to those of the
// current sample.
export class Output {
  ids = [];
  times = [];
  values = [];

  keep(value) {
    this.push(this.source, value);
  }

  push(target, value, time = this.time) {
    // Both conversions may throw, so they come before any column grows.
    const valueBits = toBits(target.type, value);
    const nanoseconds = toTime(time);
    this.ids.push(target.id >>> 0);
    this.times.push(nanoseconds);
    this.values.push(valueBits);
  }

  toColumns() {
    return { ids: this.ids, times: this.times, values: this.values };
  }
}

// Collects the results of one interval, round, tick or flush. ccrt.d.ts documents the methods.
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

  sample(series, value, time = this.time) {
    this.#samples.push(series, value, time);
  }

  declare(name, { tags, meta, type = 'float' } = {}) {
    const series = { name: toText(name), tags: toLabels(tags), meta: toLabels(meta), fields: [toValueField(type)] };
    return { id: declare(series), type };
  }

  release(series) {
    release(toUnsigned(series.id, 32));
  }

  toWit() {
    return { rows: this.#samples.toColumns(), messages: this.#messages };
  }
}
