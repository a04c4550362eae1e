// Keeps the text of numeric series, and the ids of the series that the author's results have made of them.
//
// A *variant* is one combination of name, edits of the labels, and field that a result for a series has had.

import { derive, describe } from 'ccrt:guest/registry@1.1.0';

import { NO_EDITS, toWitEdits } from './label-edits.js';
import { intern, toLabelSet } from './label-sets.js';
import { toText } from './text.js';

// The most ids that are asked for on behalf of one series. Further variants go to the host whole.
const MAX_DERIVES = 16;
// The size above which a series or a variant isn't kept.
const MAX_ENTRY_BYTES = 4096;
// The number of lists of edits that are remembered for sharing.
const MAX_RECENT_EDITS = 64;
// Estimates of the memory for a series, for a variant, for each of their strings apart from its text, and for an id's
// place in the table.
const SERIES_BYTES = 600;
const VARIANT_BYTES = 160;
const STRING_BYTES = 16;
const SLOT_BYTES = 12;
// The host drops a result with this meta key, so a series that has the key differs from its own copy.
const DROPPED_KEY = 'ccrt.dropped';

// Maps a type's name from the host to the one constant for it.
const TYPES = { float: 'float', int: 'int', uint: 'uint', boolean: 'boolean' };

// The series, indexed by id. It has no holes, since the engine is much slower with those, and with a Map.
export const cachedSeries = [];

let mayGrow = false;
let size = 0;
let largestSize = 0;

// Says whether the cache may exceed its largest size so far.
export function allowGrowth(isAllowed) {
  mayGrow = isAllowed;
}

// Adds `bytes` to the cache's size, and returns true, if there is room for them.
function reserve(bytes) {
  if (!mayGrow && size + bytes > largestSize) return false;
  size += bytes;
  largestSize = Math.max(largestSize, size);
  return true;
}

// By their texts, the edits of recent variants.
let recentEdits = { __proto__: null };
let recentEditsCount = 0;

// Returns a copy of edits that the host has accepted. Other variants probably have the same, which saves cache misses.
function shareEdits(edits) {
  if (edits === NO_EDITS) return edits;
  const id = JSON.stringify(edits);
  if (recentEdits[id]) return recentEdits[id];

  if (recentEditsCount++ === MAX_RECENT_EDITS) {
    recentEdits = { __proto__: null };
    recentEditsCount = 1;
  }
  recentEdits[id] = edits.map((text) => text && intern(text));
  return recentEdits[id];
}

// Gets a series' text from the host, and keeps it if there is room. The author never gets its objects.
export function loadSeries(id) {
  const given = describe(id);
  const { key, valueType } = given.fields[0];
  const tags = toLabelSet(given.tags);
  const meta = toLabelSet(given.meta);
  const textLength = given.name.length + key.length + tags.textLength + meta.textLength;
  const series = {
    id: DROPPED_KEY in meta.labels ? undefined : id,
    name: intern(given.name),
    tagEdits: NO_EDITS,
    metaEdits: NO_EDITS,
    key: intern(key),
    type: TYPES[valueType],
    // The variants form a linked list, which starts with the series itself.
    next: undefined,
    tags,
    meta,
    derivesLeft: 0,
    size: SERIES_BYTES + 4 * STRING_BYTES * (tags.count + meta.count) + textLength,
  };

  const addedSlots = Math.max(id + 1 - cachedSeries.length, 0);
  if (series.size <= MAX_ENTRY_BYTES && reserve(series.size + addedSlots * SLOT_BYTES)) {
    while (cachedSeries.length < id) cachedSeries.push(undefined);
    cachedSeries[id] = series;
    if (series.id !== undefined) series.derivesLeft = MAX_DERIVES;
  }
  return series;
}

// Forgets a series and its variants, if they were kept.
export function forgetSeries(id) {
  if (!cachedSeries[id]) return;
  size -= cachedSeries[id].size;
  cachedSeries[id] = undefined;
}

// Gets an id for a new variant, and keeps it. Returns undefined if the variant can't have one.
export function deriveVariant(series, name, tagEdits, metaEdits, key, type) {
  if (series.derivesLeft === 0 || typeof name !== 'string') return undefined;
  const texts = [name, key, ...tagEdits, ...metaEdits];
  const bytes = VARIANT_BYTES + texts.length * STRING_BYTES + texts.join('').length;
  if (bytes > MAX_ENTRY_BYTES || !reserve(bytes)) return undefined;

  const edits = [...toWitEdits(tagEdits, 'tag'), ...toWitEdits(metaEdits, 'meta')];
  if (name !== series.name) edits.push({ tag: 'rename', val: toText(name) });
  if (key !== series.key || type !== series.type) edits.push({ tag: 'set-field', val: { key: toText(key), valueType: type } });

  // A refusal counts too, so that a series doesn't ask in vain for each of its messages.
  series.derivesLeft--;
  let id;
  try {
    id = derive(series.id, edits);
  } catch {
    size -= bytes;
    return undefined;
  }
  series.size += bytes;
  series.next = {
    id,
    name: intern(name),
    tagEdits: shareEdits(tagEdits),
    metaEdits: shareEdits(metaEdits),
    key,
    type,
    next: series.next,
  };
  return id;
}
