// Reads which labels the author's plan depends on, and fails a plan that reads any other.

import { toText } from './text.js';

// The error for the first read of an undeclared label. It counts even if the author catches it.
export let undeclaredRead;

// Returns the error for the recorded read, if there is one, and forgets the read.
export function takeUndeclaredRead() {
  const error = undeclaredRead;
  undeclaredRead = undefined;
  return error;
}

export function throwUndeclaredRead() {
  if (undeclaredRead) throw takeUndeclaredRead();
}

// Returns what the guest's plan depends on, or undefined if it may read all labels.
export function readDependencies({ plan, planTags, planMeta, stateless }) {
  if (!plan) return { tags: [], meta: [], stateless: false };
  if (!planTags && !planMeta) return undefined;
  return { tags: toKeys('planTags', planTags), meta: toKeys('planMeta', planMeta), stateless: Boolean(stateless) };
}

function toKeys(property, keys) {
  if (typeof keys === 'string') throw new TypeError(`${property} must be an array of keys, such as ['${keys}']`);
  return [...(keys ?? [])].map(toText);
}

// Replaces the series' tags and meta by objects in which only the declared keys can be read.
export function restrictLabels(series, dependencies) {
  series.tags = declaredOnly(series.tags, dependencies.tags, 'tag', 'planTags');
  series.meta = declaredOnly(series.meta, dependencies.meta, 'meta entry', 'planMeta');
}

function declaredOnly(labels, declaredKeys, noun, property) {
  const readAll = () =>
    fail(
      `the plan reads every ${noun} at once, but has only those in ${property}; ` +
        'read each by its key, or remove planTags and planMeta',
    );
  const checked = (read) => (target, key) => {
    if (typeof key === 'string' && !declaredKeys.includes(key)) {
      // JSON.stringify asks for this key first.
      if (key === 'toJSON') readAll();
      if (key === 'hasOwnProperty') {
        fail(`a plan's labels have no method hasOwnProperty; use Object.hasOwn, with a key from ${property}`);
      }
      fail(`the plan reads the ${noun} "${key}", which it hasn't declared; add it to ${property}`);
    }
    return read(target, key);
  };
  return new Proxy(labels, {
    get: checked(Reflect.get),
    has: checked(Reflect.has),
    getOwnPropertyDescriptor: checked(Reflect.getOwnPropertyDescriptor),
    ownKeys: readAll,
  });
}

function fail(reason) {
  const error = new Error(reason);
  undeclaredRead ??= error;
  throw error;
}
