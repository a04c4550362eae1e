/**
 * Write guests for ccrt in JavaScript. The default export of guest.js is a class that implements
 * `Processor`, `Aggregator` or `Collector`. Its constructor takes the module's `config`, and refuses
 * it by throwing. `console.log` goes to the operator's log.
 */

/** A float, an integer with all its bits, or a boolean. */
export type Numeric = number | bigint | boolean;
/** The type of a field that isn't text, as in line protocol. */
export type NumberType = 'float' | 'int' | 'uint' | 'boolean';
/** The tags or the meta of a message. */
export type Labels = Record<string, string>;
/** A time in nanoseconds since 1970. */
export type Time = bigint;

/** One line of line protocol, with meta. */
export interface Message {
  name: string;
  tags: Labels;
  meta: Labels;
  fields: Record<string, Numeric | string>;
  /** The keys of the fields that line protocol writes with `u` rather than `i`. */
  unsigned?: string[];
  time: Time;
}

/** Changes to a series. `null` removes a tag or a meta entry. With `type`, the series has the one field `value`. */
export interface Changes {
  name?: string;
  tags?: Record<string, string | null>;
  meta?: Record<string, string | null>;
  type?: NumberType;
}

/** A plan by which the host changes each message of the series, and scales its value by `multiply / divide`. */
export interface Rewrite extends Changes {
  multiply?: number;
  divide?: number;
}

/** A series that samples can be pushed to. */
export interface Target {
  readonly type: NumberType;
}

/** What the messages of one series share: everything but the time and the values. */
export interface Series {
  name: string;
  tags: Labels;
  meta: Labels;
  /** The type of each field. */
  fields: Record<string, NumberType | 'text'>;
  /** The type of the only field, if there is only one and it isn't text. */
  numberType?: NumberType;
  /** Returns a target for this series with the given changes. It ends with the plan, so don't keep it for a tick. */
  derive(changes: Changes): Target;
}

/** Takes the samples that replace the current sample. If none is pushed, that sample is dropped. */
export interface Output {
  /** Pushes a value to the series of the current sample. */
  keep(value: Numeric): void;
  /** Pushes a value, by default with the time of the current sample. */
  push(target: Target, value: Numeric, time?: Time): void;
}

/** The series' messages go on unchanged. */
export const KEEP: 'keep';
/** The series' messages are dropped. */
export const DROP: 'drop';
/** The series' messages go to `Processor.message`. */
export const MESSAGES: 'messages';

/** Takes each sample of one numeric series. */
export type Handler = (value: Numeric, time: Time, output: Output) => void;
/** What becomes of every message of a series. */
export type Decision = typeof KEEP | typeof DROP | typeof MESSAGES | Rewrite | Handler;

/**
 * A guest that changes messages on their way. It has `message`, `plan` or both. After an exception,
 * the operator's `on_error` applies.
 */
export interface Processor {
  /**
   * The keys of the tags that `plan` reads. With this or `planMeta`, series that agree in name, fields and the
   * declared labels share one plan, which makes new series much cheaper. A plan then fails if it reads another
   * label, or all labels at once. It may still set or remove any label.
   */
  readonly planTags?: readonly string[];
  /** The keys of the meta entries that `plan` reads. */
  readonly planMeta?: readonly string[];
  /** Whether handlers remember nothing of earlier samples. A shared plan may return a handler only if this is set. */
  readonly stateless?: boolean;
  /** Decides once per series, from the series, the configuration and `tables` alone. */
  plan?(series: Series): Decision;
  /**
   * Returns what replaces the message: the message itself, any others, or nothing to drop it. The message is yours to
   * change and to keep. A result is cheap if it has one field that isn't text, and if the results for its series have
   * no more than 16 different names and sets of labels.
   */
  message?(message: Message): Message | Message[] | undefined;
}

/**
 * The base class for a processor that holds results back, or that has to notice silence. An exception in `tick` or
 * `flush` is logged and counted. Results that were added before it still count.
 */
export class Timer {
  /** The time between two calls of `tick`. Without it there are none. Set it in the class or in the constructor. */
  periodMs?: number;
  /** Adds the results that are due. It is called soon after `results.time`, a multiple of the period. */
  tick(results: Results): void;
  /** Adds all that is still held back. It is called at a stop, and before the guest is replaced. */
  flush(results: Results): void;
}

/** Returns an event, whose field `event` has `text`. With `to`, it goes to the sinks with these names, and to no other. */
export function event(name: string, text: string, time: Time, options?: { tags?: Labels; meta?: Labels; to?: string[] }): Message;

/** Takes the results of one interval, round, tick or flush. */
export interface Results {
  /** The start of this interval, or the time of this round, tick or flush. */
  readonly time: Time;
  /** Set this if a collector's rates are missing because there is no earlier round. */
  baseline: boolean;
  /** Adds a message with the one field `value`, at `time`. */
  metric(name: string, value: Numeric, labels?: { tags?: Labels; meta?: Labels }): void;
  /** Adds any message. */
  push(message: Message): void;
  /** Declares a series for `sample`, of floats by default. It lasts until `release`. */
  declare(name: string, series?: { tags?: Labels; meta?: Labels; type?: NumberType }): Target;
  /** Adds a sample of a declared series, by default at `time`. That is much cheaper than a message. */
  sample(series: Target, value: Numeric, time?: Time): void;
  /** Ends a declared series. */
  release(series: Target): void;
}

/** A guest that derives messages from the samples of each interval. */
export interface Aggregator {
  /** For a series that is wanted, returns the function that takes each of its samples. */
  select(series: Series): ((value: Numeric, time: Time) => void) | undefined;
  /** Is called after the last sample of the interval from `results.time` to `end`. */
  finish(results: Results, end: Time): void;
}

/** A guest that reads a source through `host`. */
export interface Collector {
  /** Is called once per period. Results that were added before an exception still count. */
  collect(results: Results): void;
}

/** Refuses the configuration, and points the operator to one of its keys. */
export class ConfigError extends Error {
  constructor(key: string, message: string);
}

/** The error that a failed call of `host` or `tables` throws. */
export class HostError extends Error {
  kind: 'denied' | 'not-found' | 'timed-out' | 'too-large' | 'other';
}

/** The host's functions. From `read` on, each call needs a grant. */
export const host: {
  /** Returns the node's name, up to its first dot. */
  hostname(): string;
  /** Returns the node's online hardware threads. */
  hwthreads(): { id: number; core: number; coreId: number; die: number; socket: number; numaDomain: number }[];
  /** Adds `amount`, which is 1 by default, to one of the guest's own counters. */
  count(name: string, amount?: number): void;
  /** The guest's stored values, which survive restarts and upgrades. */
  state: {
    get(key: string): Uint8Array | undefined;
    set(key: string, value: Uint8Array | string): void;
    remove(key: string): void;
    keys(): string[];
    /** Has the changes so far written when the current call ends, for what a crash must not undo. */
    saveSoon(): void;
  };
  /** Reads a file in `grants.files`. */
  read(path: string): Uint8Array;
  /** Reads such a file as UTF-8. Invalid bytes become U+FFFD. */
  readText(path: string): string;
  /** Returns the names in a folder that lead to granted files. */
  listFolder(path: string): string[];
  /** Returns the size of the file system at a path in `grants.statfs`. */
  statfs(path: string): { totalBytes: bigint; freeBytes: bigint; availableBytes: bigint; totalFiles: bigint; freeFiles: bigint };
  /** Runs the command of this name in `grants.commands`. `text` is its `output` as UTF-8. */
  run(name: string): { exitCode: number; output: Uint8Array; text: string; errors: string };
  /** Sends a request, a GET by default, to an origin in `grants.http`. */
  fetch(
    url: string,
    request?: { method?: string; headers?: Labels; body?: Uint8Array | string; timeoutMs?: number },
  ): { status: number; headers: Labels; body: Uint8Array; text: string };
  /** Connects to a port in `grants.tcp`, and hangs up. */
  probe(host: string, port: number, timeoutMs?: number): void;
  /** Returns the newest round of a native collector in `grants.collectors`. */
  latest(collector: string): Message[];
};

/**
 * The tables in `grants.tables`, each of which maps a key to a few columns of text. `plan` and `select` may read them.
 * The host notes the rows that they read, and asks again when one has changed. So keep no copy of a table.
 */
export const tables: {
  /** Returns the names of the granted tables. */
  names(): string[];
  /** Returns the cells of a row that have a value, by column, or undefined if there is no such row. */
  get(table: string, key: string): Labels | undefined;
  /**
   * Returns the row of `jobs` for the part of this node that the tags `type` and `type-id` name, or undefined if no job
   * has that part to itself.
   */
  job(tags: Labels): Labels | undefined;
  /** Returns the sorted keys. A plan that calls this is asked again whenever the table changes. */
  keys(table: string): string[];
  /** Returns the names of the columns, which are none until the table has been filled. */
  columnNames(table: string): string[];
  /** Replaces all rows of a table in `grants.publish`. `rows` has each key's cells, where `null` is no value. */
  publish(table: string, rows: Record<string, Record<string, string | null>> | Map<string, Record<string, string | null>>): void;
};
