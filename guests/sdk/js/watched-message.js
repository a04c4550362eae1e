// Makes the author's message for a row of a numeric series, and notes what the author assigns to its labels.
//
// That is several times cheaper than comparing the labels afterwards. The author gets proxies for ordinary copies, so
// reading, keeping and changing the labels work as usual. label-edits.js says what edits are.

import { NO_EDITS } from './label-edits.js';

// The tags and the meta of the newest message. Each is replaced by NOT_WATCHED once its edits may be incomplete.
export let watchedTags;
export let watchedMeta;
// The assignments to those two so far.
export let tagAssignments = NO_EDITS;
export let metaAssignments = NO_EDITS;

const NOT_WATCHED = {};

// Wraps a change of labels that edits don't show.
const unwatched = (change) => (...parameters) => {
  watchedTags = watchedMeta = NOT_WATCHED;
  return change(...parameters);
};

// Carries out an assignment through a proxy. If that fails, the error is the one for an ordinary object.
const assignUnwatched = unwatched((target, key, value, receiver) => {
  const inheritsFromProxy = Object.getPrototypeOf(receiver) !== Object.getPrototypeOf(target);
  if (inheritsFromProxy) return Reflect.set(target, key, value, receiver);
  target[key] = value;
  return true;
});

const TRAPS = {
  __proto__: null,
  set(target, key, value, receiver) {
    const isTag = receiver === watchedTags;
    if (!(isTag || receiver === watchedMeta) || typeof key !== 'string' || typeof value !== 'string') {
      return assignUnwatched(target, key, value, receiver);
    }
    target[key] = value;
    const earlier = isTag ? tagAssignments : metaAssignments;
    if (earlier !== NO_EDITS) {
      earlier.push(key, value);
    } else if (isTag) {
      tagAssignments = [key, value];
    } else {
      metaAssignments = [key, value];
    }
    return true;
  },
  defineProperty: unwatched(Reflect.defineProperty),
  deleteProperty: unwatched((target, key) => delete target[key]),
  preventExtensions: unwatched(Reflect.preventExtensions),
  setPrototypeOf: unwatched(Reflect.setPrototypeOf),
};

// A global is slower to reach than a constant.
const LabelsProxy = Proxy;

// Returns a message of the series, which shares no object with the cache.
export function makeMessage(series, fields, unsigned, time) {
  tagAssignments = metaAssignments = NO_EDITS;
  return {
    name: series.name,
    tags: (watchedTags = new LabelsProxy(series.tags.copy(), TRAPS)),
    meta: (watchedMeta = new LabelsProxy(series.meta.copy(), TRAPS)),
    fields,
    unsigned,
    time,
  };
}
