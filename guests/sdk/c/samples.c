// Implements `samples`, the export through which the host sends a processor all its rows.
//
// The output must be exactly what `numbers` and `messages` would give. So a result goes out under an id only if it is a
// finite number of a known variant, and whole otherwise.
#include <math.h>

#include "series_cache.h"

// In place of a series' id, WHOLE_MESSAGE stands for the next message of the input or of the output, and NO_RESULT
// drops the row.
#define WHOLE_MESSAGE UINT32_C(0xFFFFFFFF)
#define NO_RESULT UINT32_C(0xFFFFFFFE)

// One result, as the WIT lays it out.
typedef struct {
    uint32_t row;
    uint32_t id;
    int64_t time;
    uint64_t bits;
} result_record;

// The results of the current call.
static struct {
    // The index of the current input row.
    uint32_t row;
    result_record *records;
    size_t record_count;
    size_t record_capacity;
    // The results that have no id.
    ccrt_guest_types_list_message_t messages;
} call;

static inline void add_record(uint32_t id, int64_t time, uint64_t bits) {
    if (call.record_count == call.record_capacity) {
        call.record_capacity = call.record_capacity ? 2 * call.record_capacity : 256;
        call.records = ccrt_abort_if_null(realloc(call.records, call.record_capacity * sizeof *call.records));
    }
    call.records[call.record_count++] = (result_record){call.row, id, time, bits};
}

void ccrt_record_sample(uint32_t id, int64_t time, uint64_t bits) {
    // The target of a refused ccrt_derive must not be taken for WHOLE_MESSAGE.
    add_record(id & INT32_MAX, time, bits);
}

// Returns whether a message has one field, and that could be in a column.
static bool has_one_number(const ccrt_message *message) {
    if (message->fields.count != 1) return false;
    const ccrt_value *value = &message->fields.items[0].value;
    return value->type == CCRT_FLOAT ? isfinite(value->f) : value->type < CCRT_TEXT;
}

void ccrt_record_message(const ccrt_message *message) {
    uint32_t id;
    if (ccrt_current_call.row_kind == CCRT_ROW_AS_MESSAGE && has_one_number(message) && ccrt_cache_find_id(message, &id)) {
        const ccrt_value *value = &message->fields.items[0].value;
        add_record(id, message->time, value->type == CCRT_BOOLEAN ? value->b : value->u);
    } else {
        *CCRT_APPEND(call.messages) = ccrt_to_message(message);
        add_record(WHOLE_MESSAGE, 0, 0);
    }
}

// Takes back all results but the first `record_count`.
static void discard_results(size_t record_count) {
    while (call.record_count > record_count) {
        if (call.records[--call.record_count].id != WHOLE_MESSAGE) continue;
        ccrt_guest_types_message_free(&call.messages.ptr[--call.messages.len]);
        if (call.messages.len == 0) free(call.messages.ptr);
    }
}

// Calls guest_message, and leaves the records that its answer stands for.
static inline void call_guest_message(ccrt_message *message) {
    size_t count_before = call.record_count;
    ccrt_decision decision = guest_message(message);
    if (decision != CCRT_CHANGE) discard_results(count_before);
    bool is_kept = decision != CCRT_CHANGE && decision != CCRT_DROP;
    if (!is_kept && call.record_count == count_before) add_record(NO_RESULT, 0, 0);
}

// Passes a sample of a numeric series to guest_sample or guest_message, as the series' plan has said.
static inline void process_number(uint32_t id, int64_t time, uint64_t bits) {
    size_t count_before = call.record_count;
    if (ccrt_takes_samples(id)) {
        ccrt_current_call.row_kind = CCRT_ROW_AS_SAMPLE;
        ccrt_call_guest_sample(id, time, bits);
        if (call.record_count == count_before) add_record(NO_RESULT, 0, 0);
        return;
    }

    ccrt_current_call.row_kind = CCRT_ROW_AS_MESSAGE;
    ccrt_message message;
    ccrt_cache_make_message(id, bits, time, &message);
    call_guest_message(&message);
    if (call.record_count == count_before + 1) {
        const result_record *only = &call.records[count_before];
        // A result that equals the input needs no record.
        if (only->id == id && only->time == time && only->bits == bits) call.record_count--;
    }
}

// Passes a message that came with all its text to guest_message, and frees `input`.
static void process_whole(ccrt_guest_types_message_t *input) {
    ccrt_current_call.row_kind = CCRT_ROW_WHOLE;
    ccrt_message message = ccrt_from_message(input);
    ccrt_guest_types_message_free(input);
    call_guest_message(&message);
}

void exports_ccrt_guest_samples_process(exports_ccrt_guest_samples_input_t *input, exports_ccrt_guest_samples_output_t *output) {
    memset(output, 0, sizeof *output);
    ccrt_begin_call();
    ccrt_cache_allow_growth(input->cache_may_grow);
    size_t row_count = input->ids.len / sizeof(uint32_t);
    ccrt_cache_prefetch(input->ids.ptr, row_count);
    size_t next_whole_input = 0;

    for (uint32_t row = 0; row < row_count; row++) {
        // The columns are bytes, which need not be aligned.
        uint32_t id;
        int64_t time;
        uint64_t bits;
        memcpy(&id, input->ids.ptr + row * sizeof id, sizeof id);
        memcpy(&time, input->times.ptr + row * sizeof time, sizeof time);
        memcpy(&bits, input->values.ptr + row * sizeof bits, sizeof bits);

        call.row = row;
        if (id == WHOLE_MESSAGE) {
            process_whole(&input->messages.ptr[next_whole_input++]);
        } else {
            process_number(id, time, bits);
        }
        if (ccrt_current_call.failure) {
            exports_ccrt_guest_samples_row_failure_t failure = {row, ccrt_to_string(ccrt_current_call.failure)};
            *CCRT_APPEND(output->failures) = failure;
            ccrt_current_call.failure = NULL;
        }
        ccrt_free_scratch();
    }
    ccrt_current_call.row_kind = CCRT_NO_ROW;
    CCRT_FREE_LIST(input->ids);
    CCRT_FREE_LIST(input->times);
    CCRT_FREE_LIST(input->values);
    CCRT_FREE_LIST(input->messages);

    // The bindings free the output's lists, unless they are empty.
    if (call.record_count == 0) free(call.records);
    output->results.ptr = (uint8_t *)call.records;
    output->results.len = call.record_count * sizeof *call.records;
    output->messages.ptr = call.messages.ptr;
    output->messages.len = call.messages.len;
    memset(&call, 0, sizeof call);
}

void exports_ccrt_guest_samples_retire(exports_ccrt_guest_samples_list_series_id_t *ids) {
    for (size_t index = 0; index < ids->len; index++) {
        ccrt_forget_series(ids->ptr[index]);
        ccrt_cache_forget(ids->ptr[index]);
    }
    CCRT_FREE_LIST(*ids);
}
