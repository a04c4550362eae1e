// Finds out how the tags or the meta of a result differ from those of its series.
//
// *Edits* are a flat array of keys, each followed by its new text, or by undefined if the label is removed.

import { toText } from './text.js';

const { keys } = Object;

// The edits of labels that are unchanged. Nothing is ever added to this array.
export const NO_EDITS = [];

// Returns the edits that turn a set from label-sets.js into the labels `after`.
export function compareLabels({ labels: before, count: beforeCount }, after = {}) {
  let edits = NO_EDITS;
  let keptCount = 0;
  const afterKeys = keys(after);
  for (let index = 0; index < afterKeys.length; index++) {
    const key = afterKeys[index];
    const old = before[key];
    const value = after[key];
    if (old !== undefined) keptCount++;
    if (value !== old || old === undefined) {
      if (edits === NO_EDITS) edits = [];
      edits.push(key, typeof value === 'string' ? value : toText(value));
    }
  }

  if (keptCount < beforeCount) {
    if (edits === NO_EDITS) edits = [];
    for (const key in before) {
      if (!afterKeys.includes(key)) edits.push(key, undefined);
    }
  }
  return edits;
}

export function areSameEdits(first, second) {
  if (first.length !== second.length) return false;
  for (let index = first.length - 1; index >= 0; index--) {
    if (first[index] !== second[index]) return false;
  }
  return true;
}

// Converts edits for the host. `section` is 'tag' or 'meta'.
export function toWitEdits(edits, section) {
  const converted = [];
  for (let index = 0; index < edits.length; index += 2) {
    const key = toText(edits[index]);
    const value = edits[index + 1];
    if (value === undefined) {
      converted.push({ tag: `remove-${section}`, val: key });
    } else {
      converted.push({ tag: `set-${section}`, val: { key, value: toText(value) } });
    }
  }
  return converted;
}
