// Connects the guest's functions to the component's exports. A component gets only the exports of its kind.
#include "internal.h"

// What the SDK keeps about a series whose samples go to guest_sample.
typedef struct {
    // The memory from ccrt_series_state, or NULL.
    void *state;
    // The ccrt_type of the series' first field.
    uint8_t type;
    // Whether this record is in use.
    bool takes_samples;
} series_record;

// The records, indexed by id. The table ends with the highest id that has needed one.
static struct {
    series_record *ptr;
    size_t len;
} series_table;

ccrt_call_state ccrt_current_call;

// The messages and samples that the guest has produced since the last ccrt_take_results.
static ccrt_guest_types_results_t results;

// ---- The defaults for the functions that a guest doesn't define

__attribute__((weak)) void guest_sample(void *state, ccrt_value value, int64_t time) { ccrt_fail("guest_sample is missing"); }
__attribute__((weak)) ccrt_decision guest_message(ccrt_message *message) { return CCRT_KEEP; }
__attribute__((weak)) bool guest_select(const ccrt_message *series) { return true; }
__attribute__((weak)) void guest_finish(int64_t start, int64_t end) { ccrt_fail("guest_finish is missing"); }
__attribute__((weak)) void guest_collect(int64_t time) { ccrt_fail("guest_collect is missing"); }

// ---- The functions with which a guest gives its results

void ccrt_fail(const char *reason) {
    if (!ccrt_current_call.failure) ccrt_current_call.failure = ccrt_format("%s", reason);
}

void ccrt_mark_baseline(void) { ccrt_current_call.baseline = true; }

void ccrt_scale(double multiply, double divide) {
    ccrt_current_call.scale = (exports_ccrt_guest_plan_option_scale_t){true, {multiply, divide}};
}

void ccrt_emit(const ccrt_message *message) {
    if (ccrt_current_call.row_kind == CCRT_NO_ROW) {
        *CCRT_APPEND(results.messages) = ccrt_to_message(message);
    } else if (ccrt_current_call.row_kind != CCRT_ROW_AS_SAMPLE) {
        ccrt_record_message(message);
    }
}

void ccrt_keep(ccrt_value value) { ccrt_push(ccrt_current_call.source, value, ccrt_current_call.time); }

void ccrt_push(ccrt_target target, ccrt_value value, int64_t time) {
    uint64_t bits = ccrt_to_bits(value, target.type);
    if (ccrt_current_call.row_kind == CCRT_NO_ROW) {
        *CCRT_APPEND(results.rows.ids) = target.id;
        *CCRT_APPEND(results.rows.times) = time;
        *CCRT_APPEND(results.rows.values) = bits;
    } else if (ccrt_current_call.row_kind == CCRT_ROW_AS_SAMPLE) {
        ccrt_record_sample(target.id, time, bits);
    }
}

// Returns the record of the current series, and adds it to the table if necessary.
static series_record *current_record(void) {
    while (series_table.len <= ccrt_current_call.source.id) CCRT_APPEND(series_table);
    return &series_table.ptr[ccrt_current_call.source.id];
}

void *ccrt_series_state(size_t size) {
    series_record *record = current_record();
    free(record->state);
    record->state = calloc(1, size);
    return record->state;
}

// Returns the target for a series that the host has accepted. Its type is that of the field that was set last.
static ccrt_target accepted_target(uint32_t id, ccrt_entries fields) {
    ccrt_entry last_field = fields.items[fields.count - 1];
    return (ccrt_target){id, last_field.value.type};
}

// Fails the current call with the host's reason, frees that reason, and returns a target that names no series.
static ccrt_target refused_target(wit_string_t *error) {
    ccrt_fail(ccrt_scratch_text(error->ptr, error->len));
    wit_string_free(error);
    return (ccrt_target){UINT32_MAX, CCRT_FLOAT};
}

ccrt_target ccrt_derive_with_edits(ccrt_guest_registry_list_edit_t edits, ccrt_entries fields) {
    uint32_t id = 0;
    wit_string_t error;
    bool accepted = ccrt_guest_registry_derive(ccrt_current_call.source.id, &edits, &id, &error);
    ccrt_guest_registry_list_edit_free(&edits);
    return accepted ? accepted_target(id, fields) : refused_target(&error);
}

ccrt_target ccrt_derive(const ccrt_message *changed) {
    return ccrt_derive_with_edits(ccrt_to_edits(&ccrt_current_call.series, changed), changed->fields);
}

ccrt_target ccrt_declare(const ccrt_message *series) {
    ccrt_guest_types_series_t converted = ccrt_to_series(series);
    uint32_t id = 0;
    wit_string_t error;
    bool accepted = ccrt_guest_registry_declare(&converted, &id, &error);
    ccrt_guest_types_series_free(&converted);
    return accepted ? accepted_target(id, series->fields) : refused_target(&error);
}

void ccrt_release(ccrt_target declared) {
    wit_string_t error;
    if (!ccrt_guest_registry_release(declared.id, &error)) wit_string_free(&error);
}

// ---- What the exports share

void ccrt_begin_call(void) {
    ccrt_free_scratch();
    memset(&ccrt_current_call, 0, sizeof ccrt_current_call);
}

// Begins a call about a new series, and frees `candidate`.
static void begin_series_call(ccrt_guest_types_candidate_t *candidate) {
    ccrt_begin_call();
    ccrt_current_call.source.id = candidate->id;
    ccrt_current_call.series = ccrt_from_series(&candidate->series);
    ccrt_guest_types_candidate_free(candidate);
    ccrt_current_call.source.type = ccrt_current_call.series.fields.items[0].value.type;
}

// Records whether the samples of the current series go to guest_sample.
static void set_takes_samples(bool takes_samples) {
    if (takes_samples) {
        series_record *record = current_record();
        record->type = ccrt_current_call.source.type;
        record->takes_samples = true;
    } else {
        ccrt_forget_series(ccrt_current_call.source.id);
    }
}

bool ccrt_takes_samples(uint32_t id) { return id < series_table.len && series_table.ptr[id].takes_samples; }

void ccrt_forget_series(uint32_t id) {
    if (id >= series_table.len) return;
    free(series_table.ptr[id].state);
    series_table.ptr[id] = (series_record){0};
}

void ccrt_call_guest_sample(uint32_t id, int64_t time, uint64_t bits) {
    series_record series = series_table.ptr[id];
    ccrt_current_call.source = (ccrt_target){id, series.type};
    ccrt_current_call.time = time;
    guest_sample(series.state, (ccrt_value){series.type, .u = bits}, time);
}

// Calls guest_sample with one row of `columns`.
static void call_guest_sample(const ccrt_guest_types_columns_t *columns, size_t row) {
    ccrt_free_scratch();
    ccrt_current_call.failure = NULL;
    ccrt_call_guest_sample(columns->ids.ptr[row], columns->times.ptr[row], columns->values.ptr[row]);
}

ccrt_guest_types_results_t ccrt_take_results(void) {
    ccrt_guest_types_results_t taken = results;
    memset(&results, 0, sizeof results);
    return taken;
}

static void free_columns(ccrt_guest_types_columns_t *columns) {
    CCRT_FREE_LIST(columns->ids);
    CCRT_FREE_LIST(columns->times);
    CCRT_FREE_LIST(columns->values);
}

// ---- The exports of a processor. The host calls `numbers` and `messages` only to test `samples`, which is in samples.c.

// Calls the guest's plan for the current series. With CCRT_CHANGE and no failure, it sets `edits`.
static ccrt_decision call_plan(ccrt_guest_registry_list_edit_t *edits) {
    if (guest_shared_plan) return ccrt_call_shared_plan(edits);
    if (!guest_plan) return CCRT_MESSAGES;
    ccrt_message changed = ccrt_current_call.series;
    ccrt_decision decision = guest_plan(&changed);
    if (decision == CCRT_CHANGE && !ccrt_current_call.failure) *edits = ccrt_to_edits(&ccrt_current_call.series, &changed);
    return decision;
}

// Plans the current series, and converts the guest's answer for the host.
static exports_ccrt_guest_plan_decision_t plan_current_series(void) {
    ccrt_guest_registry_list_edit_t edits = {0};
    // The values of ccrt_decision are the tags of the WIT's decision.
    exports_ccrt_guest_plan_decision_t decision = {.tag = (uint8_t)call_plan(&edits)};

    if (ccrt_current_call.failure) {
        decision.tag = EXPORTS_CCRT_GUEST_PLAN_DECISION_FAILED;
        decision.val.failed = ccrt_to_string(ccrt_current_call.failure);
    } else if (decision.tag == CCRT_CHANGE) {
        decision.val.rewrite = (exports_ccrt_guest_plan_rewrite_t){{edits.ptr, edits.len}, ccrt_current_call.scale};
    }

    // The host refuses CCRT_NUMBERS for a series that isn't numeric, and gives its id to the next one.
    bool is_numeric = ccrt_current_call.series.fields.count == 1 && ccrt_current_call.source.type != CCRT_TEXT;
    set_takes_samples(decision.tag == CCRT_NUMBERS && is_numeric);
    return decision;
}

void exports_ccrt_guest_plan_decide(exports_ccrt_guest_plan_list_candidate_t *candidates,
                                    exports_ccrt_guest_plan_list_decision_t *decisions) {
    memset(decisions, 0, sizeof *decisions);
    for (size_t index = 0; index < candidates->len; index++) {
        begin_series_call(&candidates->ptr[index]);
        *CCRT_APPEND(*decisions) = plan_current_series();
    }
    CCRT_FREE_LIST(*candidates);
}

void exports_ccrt_guest_numbers_process(exports_ccrt_guest_numbers_columns_t *input,
                                        exports_ccrt_guest_numbers_output_t *output) {
    memset(output, 0, sizeof *output);
    for (uint32_t row = 0; row < input->ids.len; row++) {
        call_guest_sample(input, row);
        // Each sample that the guest has just pushed comes from this row.
        while (output->origins.len < results.rows.ids.len) *CCRT_APPEND(output->origins) = row;
        if (ccrt_current_call.failure) {
            exports_ccrt_guest_numbers_failure_t failure = {row, ccrt_to_string(ccrt_current_call.failure)};
            *CCRT_APPEND(output->failures) = failure;
        }
    }
    free_columns(input);
    output->rows = ccrt_take_results().rows;
}

void exports_ccrt_guest_numbers_retire(exports_ccrt_guest_numbers_list_series_id_t *ids) {
    for (size_t index = 0; index < ids->len; index++) ccrt_forget_series(ids->ptr[index]);
    CCRT_FREE_LIST(*ids);
}

// Calls guest_message, converts its answer for the host, and frees `input`.
static exports_ccrt_guest_messages_outcome_t process_message(ccrt_guest_types_message_t *input) {
    ccrt_begin_call();
    ccrt_message message = ccrt_from_message(input);
    ccrt_guest_types_message_free(input);

    ccrt_decision decision = guest_message(&message);
    ccrt_guest_types_list_message_t emitted = ccrt_take_results().messages;

    exports_ccrt_guest_messages_outcome_t outcome = {.tag = EXPORTS_CCRT_GUEST_MESSAGES_OUTCOME_KEEP};
    if (ccrt_current_call.failure) {
        outcome.tag = EXPORTS_CCRT_GUEST_MESSAGES_OUTCOME_FAILED;
        outcome.val.failed = ccrt_to_string(ccrt_current_call.failure);
    } else if (decision == CCRT_DROP) {
        outcome.tag = EXPORTS_CCRT_GUEST_MESSAGES_OUTCOME_DROP;
    } else if (decision == CCRT_CHANGE) {
        outcome.tag = EXPORTS_CCRT_GUEST_MESSAGES_OUTCOME_REPLACE;
        outcome.val.replace.ptr = emitted.ptr;
        outcome.val.replace.len = emitted.len;
        return outcome;
    }
    ccrt_guest_types_list_message_free(&emitted);
    return outcome;
}

void exports_ccrt_guest_messages_process(exports_ccrt_guest_messages_list_message_t *input,
                                         exports_ccrt_guest_messages_list_outcome_t *outcomes) {
    memset(outcomes, 0, sizeof *outcomes);
    for (size_t index = 0; index < input->len; index++) *CCRT_APPEND(*outcomes) = process_message(&input->ptr[index]);
    CCRT_FREE_LIST(*input);
}

// ---- The exports of an aggregator

// Logs the reason and traps if the current call has failed, since a partial aggregate is a wrong one.
static void trap_on_failure(void) {
    if (!ccrt_current_call.failure) return;
    wit_string_t reason = ccrt_to_string(ccrt_current_call.failure);
    ccrt_guest_log_write(CCRT_GUEST_LOG_LEVEL_ERROR, &reason);
    abort();
}

void exports_ccrt_guest_aggregate_select(exports_ccrt_guest_aggregate_list_candidate_t *candidates, wit_list_bool_t *selected) {
    memset(selected, 0, sizeof *selected);
    for (size_t index = 0; index < candidates->len; index++) {
        begin_series_call(&candidates->ptr[index]);
        bool is_wanted = guest_select(&ccrt_current_call.series);
        *CCRT_APPEND(*selected) = is_wanted;
        set_takes_samples(is_wanted);
        trap_on_failure();
    }
    CCRT_FREE_LIST(*candidates);
}

void exports_ccrt_guest_aggregate_aggregate(exports_ccrt_guest_aggregate_interval_t *interval,
                                            exports_ccrt_guest_aggregate_columns_t *samples,
                                            exports_ccrt_guest_aggregate_results_t *output) {
    for (size_t row = 0; row < samples->ids.len; row++) {
        call_guest_sample(samples, row);
        trap_on_failure();
    }
    free_columns(samples);

    ccrt_begin_call();
    guest_finish(interval->start, interval->end);
    trap_on_failure();
    *output = ccrt_take_results();
}

void exports_ccrt_guest_aggregate_retire(exports_ccrt_guest_aggregate_list_series_id_t *ids) {
    exports_ccrt_guest_numbers_list_series_id_t same_ids = {ids->ptr, ids->len};
    exports_ccrt_guest_numbers_retire(&same_ids);
}

// ---- The export of a collector

void exports_ccrt_guest_collect_collect(int64_t time, exports_ccrt_guest_collect_round_t *round) {
    ccrt_begin_call();
    guest_collect(time);

    bool has_failed = ccrt_current_call.failure != NULL;
    wit_string_t reason = ccrt_to_string(has_failed ? ccrt_current_call.failure : "");
    *round = (exports_ccrt_guest_collect_round_t){ccrt_take_results(), {has_failed, reason}, ccrt_current_call.baseline};
}

// The generated bindings refer to this symbol, to pull in an object file that describes the world. The
// build adds that description after linking instead.
void __component_type_object_force_link_wit(void) {}
