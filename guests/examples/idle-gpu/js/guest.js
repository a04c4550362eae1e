// Adds the event `idle_gpu` once, when a job has left one of its GPUs idle for some time.
//
// Configuration: `{"minutes": 30, "notify": ["mail"]}`, where `notify` names the sinks for the event. It needs
// `"grants": {"tables": ["jobs"]}`.

import { ConfigError, KEEP, MESSAGES, event, tables } from 'ccrt';

/** @import { Message, Processor, Series, Time } from 'ccrt' */

// The highest `nv_util`, in percent, that counts as idle.
const MAX_IDLE_PERCENT = 5;

/** @implements {Processor} */
export default class {
  /**
   * For each GPU, the time for which it has been idle under one job.
   * @type {Map<string, { jobid: string, start: Time, isReported: boolean }>}
   */
  idlePeriodsByGpu = new Map();

  /** @param {{ minutes?: number, notify?: string[] }} config */
  constructor({ minutes, notify }) {
    if (typeof minutes !== 'number') throw new ConfigError('minutes', 'expected a number');
    if (!Array.isArray(notify)) throw new ConfigError('notify', 'expected a list of sinks');
    this.minutes = minutes;
    this.notify = notify;
  }

  /** @param {Series} series */
  plan(series) {
    return series.name === 'nv_util' ? MESSAGES : KEEP;
  }

  /** @param {Message} message */
  message(message) {
    const gpu = message.tags['type-id'];
    const job = tables.job(message.tags);
    const isIdle = Number(message.fields.value) <= MAX_IDLE_PERCENT;
    if (!job || !isIdle) {
      this.idlePeriodsByGpu.delete(gpu);
      return message;
    }

    const { jobid, user = 'an unknown user' } = job;
    let period = this.idlePeriodsByGpu.get(gpu);
    if (!period || period.jobid !== jobid) {
      period = { jobid, start: message.time, isReported: false };
      this.idlePeriodsByGpu.set(gpu, period);
    }
    const minutes = Number(message.time - period.start) / 60e9;
    if (period.isReported || minutes < this.minutes) return message;

    period.isReported = true;
    const text = `job ${jobid} of ${user} has left GPU ${gpu} idle for ${Math.floor(minutes)} minutes`;
    return [message, event('idle_gpu', text, message.time, { tags: { ...message.tags, jobid }, to: this.notify })];
  }
}
