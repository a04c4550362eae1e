// Implements the processor that ../README.md describes.

import { Timer, event, host, tables } from 'ccrt';

/** @import { Message, Processor, Results, Target } from 'ccrt' */

/** @implements {Processor} */
export default class extends Timer {
  periodMs = 10_000;
  ticks = 0;
  /** @type {Target | undefined} */
  tickSeries;

  /** @param {Message} message */
  message(message) {
    if (message.name === 'describe') {
      const { table } = message.tags;
      const text = [...tables.keys(table), ...tables.columnNames(table)].join(' ');
      return event('table', text, message.time, { to: ['a', 'b'] });
    }
    if (message.name === 'publish') {
      tables.publish('out', { n01: message.tags });
      host.state.saveSoon();
      return undefined;
    }
    const job = tables.job(message.tags);
    if (job) message.tags.jobid = job.jobid;
    return message;
  }

  /** @param {Results} results */
  tick(results) {
    this.ticks += 1;
    host.count('ticks');
    this.tickSeries ??= results.declare('tick', { type: 'int' });
    results.sample(this.tickSeries, this.ticks, results.time - 1_000_000_000n);
    if (this.ticks === 2) tables.get('not_granted', 'key');
  }

  /** @param {Results} results */
  flush(results) {
    results.metric('flushed', true);
  }
}
