/**
 * Write guests for ccrt in JavaScript. The default export of guest.js is a class that implements
 * `Processor`, `Aggregator` or `Collector`. Its constructor takes the module's `config`, and refuses
 * it by throwing. `console.log` goes to the operator's log.
 */

/** A float, an integer with all its bits, or a boolean. */
export type Numeric = number | bigint | boolean;
export type NumberType = 'float' | 'int' | 'uint' | 'boolean';
export type Labels = Record<string, string>;
/** Nanoseconds since 1970. */
export type Time = bigint;

export interface Message {
  name: string;
  tags: Labels;
  meta: Labels;
  fields: Record<string, Numeric | string>;
  /** The keys of the fields that line protocol writes with `u` rather than `i`. */
  unsigned?: string[];
  time: Time;
}

/** Changes to a series. `null` removes a tag or a meta entry. With `type`, its field is `value`. */
export interface Changes {
  name?: string;
  tags?: Record<string, string | null>;
  meta?: Record<string, string | null>;
  type?: NumberType;
}

/** The host changes each message of the series, and scales its value by `multiply / divide`. */
export interface Rewrite extends Changes {
  multiply?: number;
  divide?: number;
}

/** A series that samples can be pushed to. */
export interface Target {
  readonly type: NumberType;
}

/** All of a message but its time and values. */
export interface Series {
  name: string;
  tags: Labels;
  meta: Labels;
  fields: Record<string, NumberType | 'text'>;
  /** The type of the only field, if there is only one and it isn't text. */
  numberType?: NumberType;
  /** This series with changes, to push samples to. */
  derive(changes: Changes): Target;
}

/** Takes the samples that replace one sample. Without any, that sample is dropped. */
export interface Output {
  /** Pushes a value to the series of the sample in hand. */
  keep(value: Numeric): void;
  /** Pushes a value, by default with the time of the sample in hand. */
  push(target: Target, value: Numeric, time?: Time): void;
}

export const KEEP: 'keep';
export const DROP: 'drop';
/** The series' messages go to `Processor.message`. */
export const MESSAGES: 'messages';

/** Takes each sample of one numeric series. */
export type Handler = (value: Numeric, time: Time, output: Output) => void;
export type Decision = typeof KEEP | typeof DROP | typeof MESSAGES | Rewrite | Handler;

/** Has `message`, `plan` or both. After an exception, the operator's `on_error` applies. */
export interface Processor {
  /** Decides once per series, from the series and the configuration alone. */
  plan?(series: Series): Decision;
  /** Returns what goes on in the message's place: itself, any others, or nothing. */
  message?(message: Message): Message | Message[] | undefined;
}

/** Takes the results of one interval or round. */
export interface Results {
  /** Of this round, or of this interval's beginning. */
  readonly time: Time;
  /** Set this if a collector's rates are missing because there is no earlier round. */
  baseline: boolean;
  metric(name: string, value: Numeric, labels?: { tags?: Labels; meta?: Labels }): void;
  push(message: Message): void;
  /** A series for `sample`, which lasts until `release`. */
  declare(name: string, series?: { tags?: Labels; meta?: Labels; type?: NumberType }): Target;
  /** Much cheaper than a message. */
  sample(series: Target, value: Numeric): void;
  release(series: Target): void;
}

export interface Aggregator {
  /** For a series that is wanted, returns the function that takes each of its samples. */
  select(series: Series): ((value: Numeric, time: Time) => void) | undefined;
  /** Follows the last sample of the interval from `results.time` to `end`. */
  finish(results: Results, end: Time): void;
}

export interface Collector {
  /** Called once per period. What was added before an exception counts. */
  collect(results: Results): void;
}

/** Refuses the configuration, and points the operator to one of its keys. */
export class ConfigError extends Error {
  constructor(key: string, message: string);
}

/** What the calls of `host` throw. */
export class HostError extends Error {
  kind: 'denied' | 'not-found' | 'timed-out' | 'too-large' | 'other';
}

/** What the host offers. From `read` on, each call needs a grant. */
export const host: {
  hostname(): string;
  hwthreads(): { id: number; core: number; coreId: number; die: number; socket: number; numaDomain: number }[];
  count(name: string, amount?: number): void;
  /** Survives restarts and upgrades. */
  state: {
    get(key: string): Uint8Array | undefined;
    set(key: string, value: Uint8Array | string): void;
    remove(key: string): void;
    keys(): string[];
  };
  read(path: string): Uint8Array;
  readText(path: string): string;
  listFolder(path: string): string[];
  statfs(path: string): { totalBytes: bigint; freeBytes: bigint; availableBytes: bigint; totalFiles: bigint; freeFiles: bigint };
  run(name: string): { exitCode: number; output: Uint8Array; text: string; errors: string };
  fetch(
    url: string,
    request?: { method?: string; headers?: Labels; body?: Uint8Array | string; timeoutMs?: number },
  ): { status: number; headers: Labels; body: Uint8Array; text: string };
  probe(host: string, port: number, timeoutMs?: number): void;
  latest(collector: string): Message[];
};
