// Tags the metrics whose value is above a limit, and drops those named `debug`.

/** @import { Message, Processor } from 'ccrt' */

/** @implements {Processor} */
export default class {
  /** @param {{ limit?: number }} config */
  constructor({ limit = 90 }) {
    this.limit = limit;
  }

  /** @param {Message} message */
  message(message) {
    if (message.name === 'debug') return undefined;
    const { value } = message.fields;
    if (typeof value !== 'string' && Number(value) > this.limit) message.tags.hot = 'yes';
    return message;
  }
}
