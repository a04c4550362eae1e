// Writes the records of 24 bytes in which `samples.process` returns its results.

import { toBits, toTime } from './model.js';

// In place of a series' id, WHOLE_MESSAGE stands for the next message of the input or of the output, and NO_RESULT
// drops the row. They are 0xFFFFFFFF and 0xFFFFFFFE as signed integers, which the engine handles faster.
export const WHOLE_MESSAGE = -1;
export const NO_RESULT = -2;

const RECORD_BYTES = 24;
const FIRST_CAPACITY = 256;

// The number of records of the current call.
export let recordCount = 0;
// The number of records that the buffer has room for.
let capacity = 0;
// Three views of the buffer. A record is six words, or three floats or integers.
let words = new Int32Array(0);
let floats;
let integers;

function grow() {
  capacity = Math.max(2 * capacity, FIRST_CAPACITY);
  const buffer = new ArrayBuffer(capacity * RECORD_BYTES);
  const larger = new Int32Array(buffer);
  larger.set(words);
  words = larger;
  floats = new Float64Array(buffer);
  integers = new BigInt64Array(buffer);
}

// Appends a record. `value` is a number for a series of floats, and otherwise a bigint with the value's bits.
export function addRecord(row, id, time, value) {
  if (recordCount === capacity) grow();
  const start = recordCount++ * 3;
  words[2 * start] = row;
  words[2 * start + 1] = id;
  integers[start + 1] = time;
  if (typeof value === 'number') {
    floats[start + 2] = value;
  } else {
    integers[start + 2] = value;
  }
}

// Returns the records so far, which are valid until the next one is added, and starts with none again.
export function takeRecords() {
  const bytes = new Uint8Array(words.buffer, 0, recordCount * RECORD_BYTES);
  recordCount = 0;
  return bytes;
}

// Takes the samples that a handler pushes. The SDK sets `row`, `source` and `time` to those of the current sample.
export class RecordOutput {
  row = 0;
  source;
  time;

  keep(value) {
    this.push(this.source, value);
  }

  push({ id, type }, value, time = this.time) {
    let converted = value;
    if (type === 'float') {
      if (typeof value !== 'number') converted = Number(value);
    } else if (type !== 'int' || typeof value !== 'bigint' || value !== BigInt.asIntN(64, value)) {
      converted = toBits(type, value);
    }
    // A target without a valid id must not be taken for WHOLE_MESSAGE or NO_RESULT.
    addRecord(this.row, id & 0x7fffffff, typeof time === 'bigint' ? time : toTime(time), converted);
  }
}
