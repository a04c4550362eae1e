// Write guests for ccrt in C.
//
// A guest defines the guest_ functions of its kind. It frees nothing that it gets from the SDK: messages
// and strings last until the guest_ function returns. What the guest prints goes to the operator's log.
#ifndef CCRT_H
#define CCRT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// The type of a field, as in line protocol.
typedef enum { CCRT_FLOAT, CCRT_INT, CCRT_UINT, CCRT_BOOLEAN, CCRT_TEXT } ccrt_type;

// The value of a field, a tag or a meta entry. `type` says which member of the union is set.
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

// One tag, meta entry or field.
typedef struct {
    const char *key;
    ccrt_value value;
} ccrt_entry;

// The tags, the meta or the fields of a message. The values of tags and meta are text.
typedef struct {
    const ccrt_entry *items;
    size_t count;
} ccrt_entries;

// One line of line protocol, with meta. Plain assignment copies a message: changing the copy leaves
// the original as it was. A series is a message whose fields have only their types. All times are in
// nanoseconds since 1970.
typedef struct {
    const char *name;
    ccrt_entries tags, meta, fields;
    int64_t time;
} ccrt_message;

// Stands for all series that agree in their name, their fields and the labels that the guest has declared.
// ccrt_shared_tag and ccrt_shared_meta read those labels.
typedef struct {
    const char *name;
    ccrt_entries fields;
    // The labels to set in each of the series, which are none at first. Empty text removes a label.
    ccrt_entries tag_changes, meta_changes;
} ccrt_shared_series;

// A series that samples can be pushed to.
typedef struct {
    uint32_t id;
    ccrt_type type;
} ccrt_target;

// What becomes of a series or of a message. See guest_plan and guest_message.
typedef enum { CCRT_KEEP, CCRT_DROP, CCRT_CHANGE, CCRT_NUMBERS, CCRT_MESSAGES } ccrt_decision;

// ---- What a guest defines

// Receives the configuration as JSON, and may refuse it with ccrt_refuse. This function is optional.
void guest_start(const char *config);

// Returns a processor's plan for a series, which must depend only on the series, the configuration and
// tables. With CCRT_CHANGE, the host makes each message look as you have left `series`. If the guest defines
// neither this function nor the next, every series gets CCRT_MESSAGES.
ccrt_decision guest_plan(ccrt_message *series);

// Takes the place of guest_plan, and decides once for many series, which makes new series much cheaper.
// See "Shared plans" below.
ccrt_decision guest_shared_plan(ccrt_shared_series *series);

// Takes each sample of a series that got CCRT_NUMBERS, or that an aggregator selected. In a
// processor, the samples that you push replace the given one.
void guest_sample(void *state, ccrt_value value, int64_t time);

// Takes each message of a series that got CCRT_MESSAGES. Returns CCRT_KEEP, CCRT_DROP, or
// CCRT_CHANGE if the messages that you have emitted take its place. An emitted message is cheap if it
// has one field that isn't text, and if those for its series have no more than 16 different names and
// sets of labels.
ccrt_decision guest_message(ccrt_message *message);

// Emits a processor's results that are due. It is called soon after `time`, a multiple of the period
// from ccrt_tick_every. A failure is logged and counted, and what has been emitted still counts.
void guest_tick(int64_t time);

// Emits all that a processor still holds back. It is called at a stop, and before the guest is replaced.
void guest_flush(int64_t now);

// Returns whether an aggregator wants the samples of a series.
bool guest_select(const ccrt_message *series);

// Is called after the last sample of an aggregator's interval, to emit the results.
void guest_finish(int64_t start, int64_t end);

// Runs one round of a collector.
void guest_collect(int64_t time);

// ---- Messages

// These functions make a value of each type. ccrt_text doesn't copy its text.
static inline ccrt_value ccrt_float(double f) { return (ccrt_value){CCRT_FLOAT, .f = f}; }
static inline ccrt_value ccrt_int(int64_t i) { return (ccrt_value){CCRT_INT, .i = i}; }
static inline ccrt_value ccrt_uint(uint64_t u) { return (ccrt_value){CCRT_UINT, .u = u}; }
static inline ccrt_value ccrt_boolean(bool b) { return (ccrt_value){CCRT_BOOLEAN, .b = b}; }
static inline ccrt_value ccrt_text(const char *text) { return (ccrt_value){CCRT_TEXT, .text = text}; }

// Returns the nearest float, or NaN for text or NULL.
double ccrt_number(const ccrt_value *value);

// Returns the value under `key`, or NULL if there is none.
const ccrt_value *ccrt_get(ccrt_entries entries, const char *key);
// Returns the text of a tag or of a meta entry, or "" if there is none.
const char *ccrt_label(ccrt_entries entries, const char *key);
// Adds or replaces an entry. Neither the key nor a text is copied.
void ccrt_set(ccrt_entries *entries, const char *key, ccrt_value value);
// Removes the entry with this key, if there is one.
void ccrt_remove(ccrt_entries *entries, const char *key);

// Returns a message with the one field `value`.
ccrt_message ccrt_metric(const char *name, ccrt_value value, int64_t time);

// Returns an event, whose field `event` has `text`.
ccrt_message ccrt_event(const char *name, const char *text, int64_t time);
// Addresses a message to sinks, so that no other sink gets it. Commas separate their names.
void ccrt_address(ccrt_message *message, const char *sinks);

// Formats like sprintf, into memory that lasts until your function returns.
__attribute__((format(printf, 1, 2))) const char *ccrt_format(const char *format, ...);

// ---- Results

// Adds a message to the results of guest_message, guest_tick, guest_flush, guest_finish or guest_collect.
void ccrt_emit(const ccrt_message *message);

// Has the host scale each value by multiply / divide. Call it in guest_plan, with CCRT_CHANGE.
void ccrt_scale(double multiply, double divide);
// Returns zeroed memory that guest_sample gets as `state`, and that lasts as long as the series. Call it
// in guest_plan or guest_select.
void *ccrt_series_state(size_t size);
// Returns a target for a changed copy of the current series. Call it in guest_plan. The target ends with
// the plan, so don't keep it for a tick.
ccrt_target ccrt_derive(const ccrt_message *changed);
// Declares a series for the samples of an aggregator, a collector or a tick, which are much cheaper than messages.
ccrt_target ccrt_declare(const ccrt_message *series);
// Ends a declared series.
void ccrt_release(ccrt_target declared);

// Pushes a value, converted to the target's type.
void ccrt_push(ccrt_target target, ccrt_value value, int64_t time);
// Pushes a value with the series and the time of the current sample. Call it in a processor's guest_sample.
void ccrt_keep(ccrt_value value);

// Gives up on the current series, sample, message or round. ccrt_derive and ccrt_declare do so if they fail.
void ccrt_fail(const char *reason);
// Says that a collector's rates are missing because there is no earlier round.
void ccrt_mark_baseline(void);

// ---- Shared plans

// These functions declare the keys of the labels that guest_shared_plan reads. Call them in guest_start,
// with NULL after the last key.
__attribute__((sentinel)) void ccrt_plan_tags(const char *key, ...);
__attribute__((sentinel)) void ccrt_plan_meta(const char *key, ...);
// Says that guest_sample remembers nothing of earlier samples. Only then may guest_shared_plan return
// CCRT_NUMBERS. Call it in guest_start.
void ccrt_stateless(void);

// These functions return the text of a declared label, or "" if the series have none. Any other key
// fails the plan. Call them in guest_shared_plan.
const char *ccrt_shared_tag(const char *key);
const char *ccrt_shared_meta(const char *key);
// Does in guest_shared_plan what ccrt_derive does in guest_plan.
ccrt_target ccrt_derive_shared(const ccrt_shared_series *changed);

// ---- Configuration, in guest_start

// Returns the number under a key at the top of the configuration, or `otherwise` if the key is absent or
// null. A value of another type refuses the configuration.
double ccrt_config_number(const char *key, double otherwise);
// Does the same for a string. The text lasts as long as the guest.
const char *ccrt_config_text(const char *key, const char *otherwise);
// Refuses the configuration, and points the operator to `key` unless that is NULL. The first call counts.
void ccrt_refuse(const char *key, const char *reason);
// Asks for calls of guest_tick.
void ccrt_tick_every(uint32_t milliseconds);

// ---- The host. Each call needs a grant; without a result it returns NULL or false, and
// ccrt_error says why. For the topology, statfs, state, other requests and native collectors'
// readings, include "wit.h".

// Adds to one of the guest's own counters. This needs no grant.
void ccrt_count(const char *name, uint64_t amount);
// Returns the reason why the last of the following calls failed.
const char *ccrt_error(void);
// Returns the content of a file.
const char *ccrt_read(const char *path);
// Returns the names in a folder that lead to granted files, followed by NULL.
const char **ccrt_list_folder(const char *path);
// Runs the granted command of this name, and returns its standard output.
const char *ccrt_run(const char *name, int *exit_code);
// Sends a GET, and returns the body of the response.
const char *ccrt_fetch(const char *url, int *status);
// Connects to a TCP port and hangs up. Returns whether the port took the connection.
bool ccrt_probe(const char *host, uint16_t port, uint32_t timeout_ms);

// ---- Tables, each of which maps a key to a few columns of text. A plan or guest_select may read them. The
// host notes the rows that it reads, and asks again when one has changed. So keep no copy of a table. Without
// its grant, each of these functions calls ccrt_fail.

// One row of a table. ccrt_label returns a cell's text.
typedef struct {
    const char *key;
    ccrt_entries cells;
} ccrt_row;

// Returns the row with the cells that have a value, or NULL if there is no such row.
const ccrt_row *ccrt_table_get(const char *table, const char *key);
// Returns the row of the table `jobs` for the part of this node that a series' tags type and type-id name, or
// NULL if no job has that part to itself.
const ccrt_row *ccrt_job(const char *type, const char *type_id);
// Returns the sorted keys, followed by NULL. A plan that calls this is asked again whenever the table changes.
const char **ccrt_table_keys(const char *table);
// Returns the names of the columns, followed by NULL.
const char **ccrt_table_column_names(const char *table);
// Replaces all rows of a table in grants.publish.
void ccrt_table_publish(const char *table, const ccrt_row *rows, size_t count);

#endif
