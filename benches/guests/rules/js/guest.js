// Implements the rules that ../../README.md describes.

/** @import { Message, Processor } from 'ccrt' */

/** @implements {Processor} */
export default class {
  /** @type {Record<string, { value: number, time: bigint }>} */
  previous = Object.create(null);

  /** @param {{ rule: 'rename' | 'tag' | 'two' | 'rate' }} config */
  constructor({ rule }) {
    this.message = this[rule];
  }

  /** @param {Message} message */
  rename(message) {
    if (message.name.startsWith('cpu_')) message.name = 'processor_' + message.name.slice(4);
    return message;
  }

  /** @param {Message} message */
  tag(message) {
    const value = Number(message.fields.value);
    message.tags.level = value < 30 ? 'low' : value < 70 ? 'middle' : 'high';
    return message;
  }

  /** @param {Message} message */
  two(message) {
    const { name, tags, meta, fields, time } = message;
    return [message, { name: name + '_fraction', tags, meta, fields: { value: Number(fields.value) / 100 }, time }];
  }

  /** @param {Message} message */
  rate(message) {
    const { name, tags, fields, time } = message;
    const value = Number(fields.value);
    const key = `${name},${tags.hostname},${tags['type-id'] ?? tags['stype-id']}`;
    const previous = this.previous[key];
    this.previous[key] = { value, time };
    if (!previous || time <= previous.time) return undefined;
    message.name = name + '_rate';
    fields.value = (value - previous.value) / (Number(time - previous.time) / 1e9);
    return message;
  }
}
