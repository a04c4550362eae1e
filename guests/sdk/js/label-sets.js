// Keeps the tags or the meta of a series in the form that the engine copies fastest.

// The numbers of sets of labels, and of lists of keys, that are remembered for sharing.
const MAX_RECENT_SETS = 256;
const MAX_KEY_LISTS = 64;
// The most characters in labels that are remembered.
const MAX_SHARED_TEXT = 1024;
// The most labels for which a function is generated.
const MAX_GENERATED_LABELS = 16;

// By their keys and values, the labels of recent series.
let recentSets = { __proto__: null };
let recentSetCount = 0;

// By their keys, the generated functions that copy labels.
const copiers = { __proto__: null };
let copierCount = 0;

// The engine builds an object faster if there are objects with its first key, its first two keys, and so on.
const keptPrefixes = [];

function keepPrefixes(prototype, keys) {
  for (let count = 0; count <= keys.length; count++) {
    const prefix = Object.create(prototype);
    for (const key of keys.slice(0, count)) prefix[key] = true;
    keptPrefixes.push(prefix);
  }
}

keepPrefixes(Object.prototype, ['name', 'tags', 'meta', 'fields', 'unsigned', 'time']);
keepPrefixes(null, ['value']);

// Returns the one copy of this text that the engine keeps for the keys of properties.
export const intern = (text) => Object.keys({ [text]: true })[0];

// Returns a function that takes the values for these keys, and returns a function that makes an object of them. An
// object literal takes half the time of spreading. Returns undefined if there are too many keys or functions.
function copierFor(keys) {
  const id = keys.join('\n');
  if (!copiers[id] && copierCount < MAX_KEY_LISTS && keys.length <= MAX_GENERATED_LABELS && !keys.includes('__proto__')) {
    const parameters = keys.map((_, index) => `value${index}`);
    const properties = keys.map((key, index) => `${JSON.stringify(key)}: ${parameters[index]}`);
    copiers[id] = new Function(...parameters, `return () => ({ __proto__: null, ${properties} });`);
    copierCount++;
    keepPrefixes(null, keys);
  }
  return copiers[id];
}

// Converts labels from the host. The result has their `count`, their `textLength`, the `labels` as an object that the
// author mustn't get, and a function `copy`. Other series probably have the same result, which saves cache misses.
export function toLabelSet(list) {
  // No label has a control character.
  let id = '';
  for (let index = 0; index < list.length; index++) id += `${list[index].key}\n${list[index].value}\n`;
  if (recentSets[id]) return recentSets[id];

  const keys = list.map((label) => label.key);
  const values = list.map((label) => intern(label.value));
  const labels = { __proto__: null };
  for (let index = 0; index < keys.length; index++) labels[keys[index]] = values[index];
  if (id.length > MAX_SHARED_TEXT) return { count: keys.length, textLength: id.length, labels, copy: spreader(labels) };

  if (recentSetCount++ === MAX_RECENT_SETS) {
    recentSets = { __proto__: null };
    recentSetCount = 1;
  }
  const copy = copierFor(keys)?.(...values) ?? spreader(labels);
  recentSets[id] = { count: keys.length, textLength: id.length, labels, copy };
  return recentSets[id];
}

const spreader = (labels) => () => ({ __proto__: null, ...labels });
