// Connects the guest's functions to the exports. A component gets those of its kind.
#include "internal.h"

typedef struct {
    ccrt_type type;
    void *state;
} known_series;

// By id.
static struct {
    known_series *ptr;
    size_t len;
} known;

// What the guest's function in progress is about, and what it has done.
static struct {
    uint32_t id;
    int64_t time;
    ccrt_message series;
    exports_ccrt_guest_plan_option_scale_t scale;
    const char *failure;
    bool baseline;
} call;

static ccrt_guest_types_results_t results;

__attribute__((weak)) ccrt_decision guest_plan(ccrt_message *series) { return CCRT_MESSAGES; }
__attribute__((weak)) void guest_sample(void *state, ccrt_value value, int64_t time) { ccrt_fail("guest_sample is missing"); }
__attribute__((weak)) ccrt_decision guest_message(ccrt_message *message) { return CCRT_KEEP; }
__attribute__((weak)) bool guest_select(const ccrt_message *series) { return true; }
__attribute__((weak)) void guest_finish(int64_t start, int64_t end) { ccrt_fail("guest_finish is missing"); }
__attribute__((weak)) void guest_collect(int64_t time) { ccrt_fail("guest_collect is missing"); }

void ccrt_fail(const char *reason) { call.failure = call.failure ? call.failure : ccrt_format("%s", reason); }
void ccrt_mark_baseline(void) { call.baseline = true; }
void ccrt_scale(double multiply, double divide) { call.scale = (exports_ccrt_guest_plan_option_scale_t){true, {multiply, divide}}; }
void ccrt_emit(const ccrt_message *message) { *CCRT_APPEND(results.messages) = ccrt_to_message(message); }
void ccrt_keep(ccrt_value value) { ccrt_push((ccrt_target){call.id, known.ptr[call.id].type}, value, call.time); }

void ccrt_push(ccrt_target target, ccrt_value value, int64_t time) {
    *CCRT_APPEND(results.rows.ids) = target.id;
    *CCRT_APPEND(results.rows.times) = time;
    *CCRT_APPEND(results.rows.values) = ccrt_to_bits(value, target.type);
}

static void forget(uint32_t id) {
    free(known.ptr[id].state);
    known.ptr[id].state = NULL;
}

void *ccrt_series_state(size_t size) {
    forget(call.id);
    return known.ptr[call.id].state = calloc(1, size);
}

static ccrt_target to_target(bool made, uint32_t id, wit_string_t *error, const ccrt_message *series) {
    if (made) return (ccrt_target){id, series->fields.items[series->fields.count - 1].value.type};
    ccrt_fail(ccrt_scratch_text(error->ptr, error->len));
    wit_string_free(error);
    return (ccrt_target){UINT32_MAX, CCRT_FLOAT};
}

ccrt_target ccrt_derive(const ccrt_message *changed) {
    ccrt_guest_registry_list_edit_t edits = ccrt_to_edits(&call.series, changed);
    uint32_t id = 0;
    wit_string_t error;
    bool made = ccrt_guest_registry_derive(call.id, &edits, &id, &error);
    ccrt_guest_registry_list_edit_free(&edits);
    return to_target(made, id, &error, changed);
}

ccrt_target ccrt_declare(const ccrt_message *series) {
    ccrt_guest_types_series_t converted = ccrt_to_series(series);
    uint32_t id = 0;
    wit_string_t error;
    bool made = ccrt_guest_registry_declare(&converted, &id, &error);
    ccrt_guest_types_series_free(&converted);
    return to_target(made, id, &error, series);
}

void ccrt_release(ccrt_target declared) {
    wit_string_t error;
    if (!ccrt_guest_registry_release(declared.id, &error)) wit_string_free(&error);
}

static void begin(void) {
    ccrt_free_scratch();
    memset(&call, 0, sizeof call);
}

// Frees the candidate.
static void begin_series(ccrt_guest_types_candidate_t *candidate) {
    begin();
    call.id = candidate->id;
    call.series = ccrt_from_series(&candidate->series);
    ccrt_guest_types_candidate_free(candidate);
    while (known.len <= call.id) CCRT_APPEND(known);
    known.ptr[call.id].type = call.series.fields.items[0].value.type;
}

static void send_sample(const ccrt_guest_types_columns_t *columns, size_t row) {
    ccrt_free_scratch();
    call.failure = NULL;
    call.id = columns->ids.ptr[row];
    call.time = columns->times.ptr[row];
    guest_sample(known.ptr[call.id].state, (ccrt_value){known.ptr[call.id].type, .u = columns->values.ptr[row]}, call.time);
}

static ccrt_guest_types_results_t take_results(void) {
    ccrt_guest_types_results_t taken = results;
    memset(&results, 0, sizeof results);
    return taken;
}

// An empty list has no memory of its own.
#define FREE_LIST(list) free((list).len ? (list).ptr : NULL)

static void free_columns(ccrt_guest_types_columns_t *columns) {
    FREE_LIST(columns->ids);
    FREE_LIST(columns->times);
    FREE_LIST(columns->values);
}

static exports_ccrt_guest_plan_decision_t decide(void) {
    ccrt_message series = call.series;
    exports_ccrt_guest_plan_decision_t decision = {.tag = (uint8_t)guest_plan(&series)};
    if (call.failure) {
        decision = (exports_ccrt_guest_plan_decision_t){EXPORTS_CCRT_GUEST_PLAN_DECISION_FAILED, {.failed = ccrt_to_string(call.failure)}};
    } else if (decision.tag == CCRT_CHANGE) {
        ccrt_guest_registry_list_edit_t edits = ccrt_to_edits(&call.series, &series);
        decision.val.rewrite = (exports_ccrt_guest_plan_rewrite_t){{edits.ptr, edits.len}, call.scale};
    }
    if (decision.tag != CCRT_NUMBERS) forget(call.id);
    return decision;
}

void exports_ccrt_guest_plan_decide(exports_ccrt_guest_plan_list_candidate_t *candidates, exports_ccrt_guest_plan_list_decision_t *decisions) {
    memset(decisions, 0, sizeof *decisions);
    for (size_t at = 0; at < candidates->len; at++) {
        begin_series(&candidates->ptr[at]);
        *CCRT_APPEND(*decisions) = decide();
    }
    FREE_LIST(*candidates);
}

void exports_ccrt_guest_numbers_process(exports_ccrt_guest_numbers_columns_t *input, exports_ccrt_guest_numbers_output_t *output) {
    memset(output, 0, sizeof *output);
    for (uint32_t row = 0; row < input->ids.len; row++) {
        send_sample(input, row);
        while (output->origins.len < results.rows.ids.len) *CCRT_APPEND(output->origins) = row;
        if (call.failure) *CCRT_APPEND(output->failures) = (exports_ccrt_guest_numbers_failure_t){row, ccrt_to_string(call.failure)};
    }
    free_columns(input);
    output->rows = take_results().rows;
}

void exports_ccrt_guest_numbers_retire(exports_ccrt_guest_numbers_list_series_id_t *ids) {
    for (size_t at = 0; at < ids->len; at++) forget(ids->ptr[at]);
    FREE_LIST(*ids);
}

void exports_ccrt_guest_messages_process(exports_ccrt_guest_messages_list_message_t *input, exports_ccrt_guest_messages_list_outcome_t *outcomes) {
    memset(outcomes, 0, sizeof *outcomes);
    for (size_t at = 0; at < input->len; at++) {
        begin();
        ccrt_message message = ccrt_from_message(&input->ptr[at]);
        ccrt_guest_types_message_free(&input->ptr[at]);
        ccrt_decision decision = guest_message(&message);
        ccrt_guest_types_list_message_t emitted = take_results().messages;
        exports_ccrt_guest_messages_outcome_t *outcome = CCRT_APPEND(*outcomes);
        if (decision == CCRT_CHANGE && !call.failure) {
            *outcome = (exports_ccrt_guest_messages_outcome_t){EXPORTS_CCRT_GUEST_MESSAGES_OUTCOME_REPLACE, {.replace = {emitted.ptr, emitted.len}}};
            continue;
        }
        ccrt_guest_types_list_message_free(&emitted);
        outcome->tag = decision == CCRT_DROP ? EXPORTS_CCRT_GUEST_MESSAGES_OUTCOME_DROP : EXPORTS_CCRT_GUEST_MESSAGES_OUTCOME_KEEP;
        if (call.failure) *outcome = (exports_ccrt_guest_messages_outcome_t){EXPORTS_CCRT_GUEST_MESSAGES_OUTCOME_FAILED, {.failed = ccrt_to_string(call.failure)}};
    }
    FREE_LIST(*input);
}

// An aggregator's failure is a trap, since a partial aggregate is a wrong one.
static void trap_on_failure(void) {
    if (!call.failure) return;
    wit_string_t reason = ccrt_to_string(call.failure);
    ccrt_guest_log_write(CCRT_GUEST_LOG_LEVEL_ERROR, &reason);
    abort();
}

void exports_ccrt_guest_aggregate_select(exports_ccrt_guest_aggregate_list_candidate_t *candidates, wit_list_bool_t *selected) {
    memset(selected, 0, sizeof *selected);
    for (size_t at = 0; at < candidates->len; at++) {
        begin_series(&candidates->ptr[at]);
        if (!(*CCRT_APPEND(*selected) = guest_select(&call.series))) forget(call.id);
        trap_on_failure();
    }
    FREE_LIST(*candidates);
}

void exports_ccrt_guest_aggregate_aggregate(exports_ccrt_guest_aggregate_interval_t *interval, exports_ccrt_guest_aggregate_columns_t *samples,
                                            exports_ccrt_guest_aggregate_results_t *taken) {
    for (size_t row = 0; row < samples->ids.len; row++) {
        send_sample(samples, row);
        trap_on_failure();
    }
    free_columns(samples);
    begin();
    guest_finish(interval->start, interval->end);
    trap_on_failure();
    *taken = take_results();
}

void exports_ccrt_guest_aggregate_retire(exports_ccrt_guest_aggregate_list_series_id_t *ids) {
    exports_ccrt_guest_numbers_retire(&(exports_ccrt_guest_numbers_list_series_id_t){ids->ptr, ids->len});
}

void exports_ccrt_guest_collect_collect(int64_t time, exports_ccrt_guest_collect_round_t *round) {
    begin();
    guest_collect(time);
    *round = (exports_ccrt_guest_collect_round_t){take_results(), {call.failure != NULL, ccrt_to_string(call.failure ? call.failure : "")}, call.baseline};
}

// The bindings ask for an object file with the world. The build adds that afterwards.
void __component_type_object_force_link_wit(void) {}
