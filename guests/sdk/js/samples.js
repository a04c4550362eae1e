// Implements `samples`, the export through which the host sends a processor all its rows.
//
// The output must be exactly what `numbers` and `messages` would give. So a result goes out under an id only if it is
// plainly a number of a known variant, and the general path's conversion gets everything else, with all errors.

import { explain } from './failures.js';
import { NO_EDITS, areSameEdits, compareLabels } from './label-edits.js';
import { fromMessage, toMessage } from './model.js';
import { NO_RESULT, RecordOutput, WHOLE_MESSAGE, addRecord, recordCount, takeRecords } from './records.js';
import { allowGrowth, cachedSeries, deriveVariant, loadSeries } from './series-cache.js';
import { takeUndeclaredRead, throwUndeclaredRead, undeclaredRead } from './shared-plans.js';
import { makeMessage, metaAssignments, tagAssignments, watchedMeta, watchedTags } from './watched-message.js';

const { is, keys } = Object;
const { isArray } = Array;

// The results of the current call that have no id.
let wholeResults = [];

// Views a column's bytes as a typed array.
const view = (Type, bytes) => new Type(bytes.buffer, bytes.byteOffset, bytes.length / Type.BYTES_PER_ELEMENT);

// Passes each row to its series' entry in `handlers`, or as a message to `guest.message`. The usual cases are written
// out in the loop, since each call costs as much as a step of a rule.
export function processSamples(input, guest, handlers) {
  allowGrowth(input.cacheMayGrow);
  const ids = view(Int32Array, input.ids);
  const times = view(BigInt64Array, input.times);
  const floats = view(Float64Array, input.values);
  const integers = { int: view(BigInt64Array, input.values), uint: view(BigUint64Array, input.values) };
  const readInteger = (type, row) => (type === 'boolean' ? integers.int[row] !== 0n : integers[type][row]);
  const rowCount = ids.length;
  const output = new RecordOutput();
  const failures = [];
  let nextWholeInput = 0;

  for (let row = 0; row < rowCount; row++) {
    try {
      const id = ids[row];
      const time = times[row];
      let series = cachedSeries[id];
      if (series === undefined) {
        if (id === WHOLE_MESSAGE) {
          addAnswer(row, undefined, guest.message(fromMessage(input.messages[nextWholeInput++])));
          continue;
        }
        const entry = handlers[id];
        if (entry !== undefined) {
          const { source, handler } = entry;
          const countBefore = recordCount;
          output.row = row;
          output.source = source;
          output.time = time;
          handler(source.type === 'float' ? floats[row] : readInteger(source.type, row), time, output);
          if (undeclaredRead) throwUndeclaredRead();
          if (recordCount === countBefore) addRecord(row, NO_RESULT, 0n, 0);
          continue;
        }
        series = loadSeries(id);
      }

      const { key, type } = series;
      const isFloat = type === 'float';
      const value = isFloat ? floats[row] : readInteger(type, row);
      const fields = { __proto__: null, [key]: value };
      const unsigned = isFloat || type !== 'uint' ? [] : [key];
      const message = makeMessage(series, fields, unsigned, time);
      const answer = guest.message(message);
      if (answer !== message) {
        addAnswer(row, series, answer);
        continue;
      }

      const isUnchangedFloat =
        tagAssignments === NO_EDITS &&
        message.name === series.name &&
        metaAssignments === NO_EDITS &&
        isFloat &&
        is(fields[key], value) &&
        message.tags === watchedTags &&
        message.meta === watchedMeta &&
        message.fields === fields &&
        message.unsigned === unsigned &&
        message.time === time &&
        keys(fields).length === 1 &&
        series.id === id;
      if (!isUnchangedFloat) addResult(row, series, message);
    } catch (error) {
      failures.push({ row, reason: explain(takeUndeclaredRead() ?? error) });
    }
  }

  const messages = wholeResults;
  wholeResults = [];
  return { results: takeRecords(), messages, failures };
}

// Adds the one message, several or none that replace a row. `series` is undefined unless it is numeric.
function addAnswer(row, series, answer) {
  const countBefore = recordCount;
  const add = series === undefined ? addWhole : addResult;
  if (isArray(answer)) {
    for (let index = 0; index < answer.length; index++) {
      const result = answer[index];
      if (result !== undefined || index in answer) add(row, series, result);
    }
  } else if (answer !== undefined && answer !== null) {
    add(row, series, answer);
  }
  if (recordCount === countBefore) addRecord(row, NO_RESULT, 0n, 0);
}

// Adds a result with all its text.
function addWhole(row, series, result) {
  wholeResults.push(toMessage(result));
  addRecord(row, WHOLE_MESSAGE, 0n, 0);
}

// Adds a result for a row of a numeric series, under an id if possible.
function addResult(row, series, result) {
  const { name, tags, meta, fields, unsigned, time } = result;
  const fieldKeys = keys(fields);
  if (fieldKeys.length !== 1 || typeof time !== 'bigint') return addWhole(row, series, result);

  const key = fieldKeys[0];
  const isUnsigned = unsigned?.length !== 0 && unsigned !== undefined && unsigned.includes(key);
  let value = fields[key];
  let type;
  if (typeof value === 'number') {
    // The difference is NaN unless the value is finite.
    if (value - value === 0) type = 'float';
  } else if (typeof value === 'boolean') {
    type = 'boolean';
    value = value ? 1n : 0n;
  } else if (typeof value === 'bigint' && value === (isUnsigned ? BigInt.asUintN(64, value) : BigInt.asIntN(64, value))) {
    type = isUnsigned ? 'uint' : 'int';
  }
  if (type === undefined) return addWhole(row, series, result);

  const tagEdits = tags === watchedTags ? tagAssignments : compareLabels(series.tags, tags);
  const metaEdits = meta === watchedMeta ? metaAssignments : compareLabels(series.meta, meta);
  let variant = series;
  while (
    variant !== undefined &&
    !(
      variant.name === name &&
      (variant.tagEdits === tagEdits || areSameEdits(variant.tagEdits, tagEdits)) &&
      (variant.metaEdits === metaEdits || areSameEdits(variant.metaEdits, metaEdits)) &&
      variant.key === key &&
      variant.type === type
    )
  ) {
    variant = variant.next;
  }

  const id = variant === undefined ? deriveVariant(series, name, tagEdits, metaEdits, key, type) : variant.id;
  return id === undefined ? addWhole(row, series, result) : addRecord(row, id, time, value);
}
