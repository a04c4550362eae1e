// Write guests for ccrt in C.
//
// A guest defines the guest_ functions of its kind. Nothing that the SDK hands it needs freeing:
// messages and strings last until that function returns. What it prints goes to the operator's log.
#ifndef CCRT_H
#define CCRT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef enum { CCRT_FLOAT, CCRT_INT, CCRT_UINT, CCRT_BOOLEAN, CCRT_TEXT } ccrt_type;

typedef struct {
    ccrt_type type;
    union {
        double f;
        int64_t i;
        uint64_t u;
        bool b;
        const char *text;
    };
} ccrt_value;

typedef struct {
    const char *key;
    ccrt_value value;
} ccrt_entry;

// Tags, meta or fields. The values of tags and meta are text.
typedef struct {
    const ccrt_entry *items;
    size_t count;
} ccrt_entries;

// Plain assignment copies a message: changing the copy leaves the original as it was. A series is
// a message whose fields have only their types. Times are in nanoseconds since 1970.
typedef struct {
    const char *name;
    ccrt_entries tags, meta, fields;
    int64_t time;
} ccrt_message;

// A series that samples can be pushed to.
typedef struct {
    uint32_t id;
    ccrt_type type;
} ccrt_target;

typedef enum { CCRT_KEEP, CCRT_DROP, CCRT_CHANGE, CCRT_NUMBERS, CCRT_MESSAGES } ccrt_decision;

// ---- What a guest defines

// Optional. `config` is JSON. Refuse it with ccrt_refuse.
void guest_start(const char *config);

// A processor's plan, from the series and the configuration alone. With CCRT_CHANGE, the host
// makes each message look as you have left `series`. Without this function: CCRT_MESSAGES.
ccrt_decision guest_plan(ccrt_message *series);

// Takes each sample of a series that got CCRT_NUMBERS, or that an aggregator selected. In a
// processor, what you push replaces it.
void guest_sample(void *state, ccrt_value value, int64_t time);

// Takes each message of a series that got CCRT_MESSAGES. Returns CCRT_KEEP, CCRT_DROP, or
// CCRT_CHANGE if those that you have emitted take its place.
ccrt_decision guest_message(ccrt_message *message);

// Whether an aggregator wants the samples of a series.
bool guest_select(const ccrt_message *series);

// Follows the last sample of an aggregator's interval.
void guest_finish(int64_t start, int64_t end);

// A collector's round.
void guest_collect(int64_t time);

// ---- Messages

static inline ccrt_value ccrt_float(double f) { return (ccrt_value){CCRT_FLOAT, .f = f}; }
static inline ccrt_value ccrt_int(int64_t i) { return (ccrt_value){CCRT_INT, .i = i}; }
static inline ccrt_value ccrt_uint(uint64_t u) { return (ccrt_value){CCRT_UINT, .u = u}; }
static inline ccrt_value ccrt_boolean(bool b) { return (ccrt_value){CCRT_BOOLEAN, .b = b}; }
static inline ccrt_value ccrt_text(const char *text) { return (ccrt_value){CCRT_TEXT, .text = text}; }

// The nearest float, or NaN for text or NULL.
double ccrt_number(const ccrt_value *value);

// The entry with this key, or NULL.
const ccrt_value *ccrt_get(ccrt_entries entries, const char *key);
// A tag or a meta entry, or "".
const char *ccrt_label(ccrt_entries entries, const char *key);
void ccrt_set(ccrt_entries *entries, const char *key, ccrt_value value);
void ccrt_remove(ccrt_entries *entries, const char *key);

// A message with the one field `value`.
ccrt_message ccrt_metric(const char *name, ccrt_value value, int64_t time);

// Like sprintf, into memory that lasts until your function returns.
__attribute__((format(printf, 1, 2))) const char *ccrt_format(const char *format, ...);

// ---- Results

// Adds a message to the results of guest_message, guest_finish or guest_collect.
void ccrt_emit(const ccrt_message *message);

// In guest_plan, for CCRT_CHANGE: scale the value by multiply / divide.
void ccrt_scale(double multiply, double divide);
// In guest_plan or guest_select: zeroed memory for guest_sample, which lasts as long as the series.
void *ccrt_series_state(size_t size);
// In guest_plan: a changed copy of the series, to push samples to.
ccrt_target ccrt_derive(const ccrt_message *changed);
// A series for an aggregator's or collector's samples, which are much cheaper than messages.
ccrt_target ccrt_declare(const ccrt_message *series);
void ccrt_release(ccrt_target declared);

// Pushes a value, converted to the target's type.
void ccrt_push(ccrt_target target, ccrt_value value, int64_t time);
// In a processor's guest_sample: pushes a value to that sample's series, with its time.
void ccrt_keep(ccrt_value value);

// Gives up on the series, message or round in hand. ccrt_derive and ccrt_declare do so if they fail.
void ccrt_fail(const char *reason);
// Says that a collector's rates are missing because there is no earlier round.
void ccrt_mark_baseline(void);

// ---- Configuration, in guest_start

// A value at the top of the configuration, or `otherwise`. One of the wrong type refuses it.
double ccrt_config_number(const char *key, double otherwise);
// The text lasts as long as the guest.
const char *ccrt_config_text(const char *key, const char *otherwise);
void ccrt_refuse(const char *key, const char *reason);

// ---- The host. Each call needs a grant; without a result it returns NULL or false, and
// ccrt_error says why. For the topology, statfs, state, other requests and native collectors'
// readings, include "wit.h".

const char *ccrt_error(void);
const char *ccrt_read(const char *path);
// The names in a folder that lead to granted files, and then NULL.
const char **ccrt_list_folder(const char *path);
// What the command of this name prints.
const char *ccrt_run(const char *name, int *exit_code);
// The body of the response to a GET.
const char *ccrt_fetch(const char *url, int *status);
bool ccrt_probe(const char *host, uint16_t port, uint32_t timeout_ms);

#endif
