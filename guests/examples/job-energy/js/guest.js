// Adds `job_energy` each minute: the joules that each job has used on this node since the previous such message.
//
// Configuration: `{"metrics": ["nv_power_usage"]}`, which are in watts and must not include each other. It needs
// `"grants": {"tables": ["jobs"]}`. The sum of a job's messages is its energy, also across reloads.

import { ConfigError, KEEP, Timer, host, tables } from 'ccrt';

/** @import { Decision, Processor, Results, Series, Time } from 'ccrt' */

// The longest time between two samples, in seconds, for which the power is taken as known.
const MAX_GAP_SECONDS = 300;

/** @implements {Processor} */
export default class extends Timer {
  periodMs = 60_000;

  /**
   * The energy that no message has told yet.
   * @type {Map<string, number>}
   */
  joulesByJob = new Map();

  /** @param {{ metrics?: string[] }} config */
  constructor({ metrics }) {
    super();
    if (!Array.isArray(metrics)) throw new ConfigError('metrics', 'expected a list of metrics in watts');
    this.metrics = metrics;
  }

  /**
   * @param {Series} series
   * @returns {Decision}
   */
  plan(series) {
    if (!this.metrics.includes(series.name) || !series.numberType) return KEEP;
    const jobId = tables.job(series.tags)?.jobid;
    if (!jobId) return KEEP;

    // The handler and this sample end when the series' part of the node goes to another job.
    /** @type {{ watts: number, time: Time } | undefined} */
    let previous;
    return (value, time, output) => {
      output.keep(value);
      const watts = Number(value);
      if (previous) {
        const seconds = Number(time - previous.time) / 1e9;
        if (seconds <= 0) return;
        if (seconds <= MAX_GAP_SECONDS) {
          const joules = ((watts + previous.watts) / 2) * seconds;
          this.joulesByJob.set(jobId, (this.joulesByJob.get(jobId) ?? 0) + joules);
        }
      }
      previous = { watts, time };
    };
  }

  /** @param {Results} results */
  tick(results) {
    for (const [jobid, joules] of [...this.joulesByJob].sort()) {
      results.metric('job_energy', joules, { tags: { hostname: host.hostname(), jobid }, meta: { unit: 'J' } });
    }
    this.joulesByJob.clear();
  }

  /** @param {Results} results */
  flush(results) {
    this.tick(results);
  }
}
