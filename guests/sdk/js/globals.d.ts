// Declares all the globals that a guest has beyond those of the language itself.

/** Writes to the operator's log, from the guest's constructor on. */
declare const console: Record<'debug' | 'log' | 'info' | 'warn' | 'error', (...values: unknown[]) => void>;

/** Encodes text as UTF-8. */
declare class TextEncoder {
  encode(text?: string): Uint8Array;
}

/** Decodes UTF-8. Invalid bytes become U+FFFD. */
declare class TextDecoder {
  constructor(encoding?: 'utf-8' | 'utf8');
  decode(data?: ArrayBuffer | ArrayBufferView): string;
}
