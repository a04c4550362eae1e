// Implements the processor that ../README.md describes.

import { ConfigError, DROP, KEEP, MESSAGES } from 'ccrt';

/** @import { Decision, Handler, Message, Processor, Series } from 'ccrt' */

/**
 * Returns the handler that keeps each sample of a counter, and adds its rate per second.
 * @type {(series: Series) => Handler}
 */
function rateOf(series) {
  const rate = series.derive({ name: `${series.name}_rate`, meta: { unit: 'B/s' }, type: 'float' });
  /** @type {{ count: bigint, time: bigint } | undefined} */
  let previous;
  return (value, time, output) => {
    const count = BigInt(value);
    output.keep(count);
    if (previous && count >= previous.count && time > previous.time) {
      const seconds = Number(time - previous.time) / 1e9;
      output.push(rate, Number(count - previous.count) / seconds);
    }
    previous = { count, time };
  };
}

/** @implements {Processor} */
export default class {
  /** @param {{ site?: string }} config */
  constructor({ site = 's1' }) {
    if (!site) throw new ConfigError('site', 'the site is empty');
    this.site = site;
  }

  /** @type {(series: Series) => Decision} */
  plan(series) {
    const { name, tags, numberType } = series;
    if (tags['stype-id'] === 'lo') return DROP;
    if (name.startsWith('mem_')) {
      return { name: `node_${name}`, tags: { site: this.site, unit: null }, meta: { unit: 'MB' }, divide: 1000 };
    }
    if (name.startsWith('net_') && (numberType === 'int' || numberType === 'uint')) return rateOf(series);
    return name.startsWith('load_') ? KEEP : MESSAGES;
  }

  /** @param {Message} message */
  message(message) {
    return Object.entries(message.fields).map(([key, value]) => ({
      ...message,
      name: `${message.name}_${key}`,
      tags: { ...message.tags, site: this.site },
      fields: { value },
      unsigned: message.unsigned?.includes(key) ? ['value'] : [],
    }));
  }
}
