// Implements the processor that ../README.md describes.

// A project from before version 1.1.0 of the WIT package names the host's interfaces like this.
import { count } from 'ccrt:guest/log@1.0.0';
import { KEEP, MESSAGES } from 'ccrt';

const VALUES = {
  zero: 0,
  'minus-zero': -0,
  float: 1,
  int: 1n,
  uint: 1n,
  true: true,
  'max-uint': 2n ** 64n - 1n,
  'min-int': -(2n ** 63n),
  infinity: Infinity,
  nan: NaN,
  text: 'x',
};

const READS = {
  tag: ({ tags }) => tags.hostname,
  meta: ({ meta }) => meta.group,
  get: ({ tags: { hostname = '' } }) => hostname,
  in: ({ tags }) => 'hostname' in tags,
  'in-keys': ({ tags }) => Object.hasOwn(tags, 'hostname'),
  'own-method': ({ tags }) => tags.hasOwnProperty('k'),
  format: ({ tags }) => `${tags['hostname']}`,
  'all-loop': ({ tags }) => {
    for (const key in tags) return key;
  },
  'all-items': ({ tags }) => Object.entries(tags),
  'all-length': ({ tags }) => Object.keys(tags).length,
  'all-spread': ({ tags }) => ({ ...tags }),
  'all-copy': ({ tags }) => Object.assign({}, tags),
  'all-json': ({ tags }) => JSON.stringify(tags),
};

const copyOf = (message) => ({
  ...message,
  tags: { ...message.tags },
  meta: { ...message.meta },
  fields: { ...message.fields },
});

export default class {
  count = 0;
  previousValue = 0;
  kept = { name: 'first', tags: {}, meta: {}, fields: { value: 0 }, time: 0n };

  constructor({ rule = '', shared, stateless }) {
    this.steps = rule ? rule.split(';').map((step) => step.split(',')) : [];
    if (shared) Object.assign(this, { planTags: ['k'], planMeta: ['unit'], stateless, plan: this.sharedPlan });
  }

  sharedPlan(series) {
    count('plans', 1n);
    if (series.name === 'rewrite') return { tags: { both: (series.tags.k ?? '') + series.meta.unit, hostname: null } };
    if (series.name === 'double') {
      const doubled = series.derive({ name: 'doubled' });
      return (value, time, output) => {
        output.keep(value);
        output.push(doubled, value + value);
      };
    }
    if (!series.name.startsWith('read-')) return MESSAGES;
    try {
      READS[series.name.slice('read-'.length)](series);
    } catch {
      // The plan must fail all the same.
    }
    return KEEP;
  }

  message(message) {
    this.count++;
    this.values = { ...VALUES, previous: this.previousValue };
    this.previousValue = message.fields.value ?? 0;
    this.current = message;
    this.results = [message];
    for (const [when, action, key, text] of this.steps) {
      const { name, fields } = this.current;
      const isLarge = typeof fields.value !== 'string' && fields.value > 1;
      if ({ always: true, odd: this.count % 2 === 1, large: isLarge, a: name === 'a' }[when]) {
        this.apply(action, key, { '#': `${this.count}`, '%': `${this.count % 3}` }[text] ?? text);
      }
    }
    this.kept = message;
    return this.results.length > 1 ? this.results : this.results[0];
  }

  apply(action, key, text) {
    const { current } = this;
    const actions = {
      rename: () => (current.name = text),
      tag: () => (current.tags[key] = text),
      meta: () => (current.meta[key] = text),
      untag: () => delete current.tags[key],
      unmeta: () => delete current.meta[key],
      set: () => {
        current.fields[key] = this.values[text];
        current.unsigned = (current.unsigned ?? []).filter((other) => other !== key);
        if (text.endsWith('uint')) current.unsigned.push(key);
      },
      unset: () => delete current.fields[key],
      shift: () => current.time++,
      copy: () => this.results.push((this.current = copyOf(current))),
      drop: () => (this.results = this.results.filter((result) => result !== current)),
      fail: () => {
        throw new Error('the rule says so');
      },
      'odd-use': () => this.useOddly(current, Number(text)),
    };
    actions[action]();
  }

  useOddly(current, way) {
    const { kept, results } = this;
    const pick = (...choices) => choices[this.count % choices.length];
    const ways = [
      () => {
        // The previous message is changed after its call, and returned again.
        kept.tags.late = pick('0', '1');
        delete kept.meta.unit;
        kept.fields.value = 7n;
        results.push(kept);
      },
      () => ([current.tags, kept.tags] = [kept.tags, current.tags]),
      () => results.push(current),
      () => ([current.tags, current.meta] = [current.meta, current.tags]),
      () => results.push({ name: 'bare', fields: current.fields, time: pick(current.time, 5) }),
      () => pick(Object.freeze, Object.preventExtensions)(current.tags),
      () => (current.tags.k = pick(1, true, undefined, '1', { toString: () => `${this.count}` })),
      () => (current.fields.value = pick(2n ** 63n, -1n, null, false)),
      () => {
        const heir = Object.create(current.tags);
        heir.k = 'of the heir';
        Object.defineProperty(current.meta, 'unit', { value: 'B', enumerable: pick(true, false), configurable: true });
        results.push({ ...current, tags: heir });
      },
      () => pick(() => results.length++, () => results.push(undefined), () => results.push([current]))(),
    ];
    ways[way % ways.length]();
  }
}
