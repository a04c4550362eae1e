// Declares the functions that the SDK's files share. Guests don't include this file.
#ifndef CCRT_INTERNAL_H
#define CCRT_INTERNAL_H

#include <stdlib.h>
#include <string.h>

#include "ccrt.h"
#include "wit.h"

// These functions are NULL unless the guest defines them.
__attribute__((weak)) ccrt_decision guest_plan(ccrt_message *series);
__attribute__((weak)) ccrt_decision guest_shared_plan(ccrt_shared_series *series);

// ---- Memory

// Returns `memory`, and traps if an allocation has failed.
void *ccrt_abort_if_null(void *memory);

// Returns zeroed scratch memory, which lasts until ccrt_free_scratch.
void *ccrt_scratch(size_t size);
// Does the same without zeroing the memory.
void *ccrt_scratch_uninitialized(size_t size);
// Frees all scratch memory. The SDK calls this between the calls of guest functions.
void ccrt_free_scratch(void);
// Copies bytes to scratch memory, as a C string.
const char *ccrt_scratch_text(const uint8_t *bytes, size_t length);

// Adds a zeroed item to a list on the heap, and returns the item's address. `pointer` is the address of
// the list's pointer. CCRT_APPEND does this for any struct with the members `ptr` and `len`.
void *ccrt_append(void *pointer, size_t *length, size_t item_size);
#define CCRT_APPEND(list) ((__typeof__((list).ptr))ccrt_append(&(list).ptr, &(list).len, sizeof *(list).ptr))
// Frees a list from the host, but not its items. An empty list has no memory of its own.
#define CCRT_FREE_LIST(list) free((list).len ? (list).ptr : NULL)

// ---- Conversions

// The ccrt_from_ functions copy the host's values to scratch memory. The ccrt_to_ functions make values
// for the host on the heap, and the bindings free those that an export returns.
wit_string_t ccrt_to_string(const char *text);
ccrt_entries ccrt_from_labels(ccrt_guest_types_list_label_t labels);
ccrt_guest_types_list_label_t ccrt_to_labels(ccrt_entries entries);
ccrt_message ccrt_from_series(const ccrt_guest_types_series_t *series);
ccrt_message ccrt_from_message(const ccrt_guest_types_message_t *message);
ccrt_guest_types_series_t ccrt_to_series(const ccrt_message *series);
ccrt_guest_types_message_t ccrt_to_message(const ccrt_message *message);
// Returns a WIT string that points into `text`, and so must not be freed.
static inline wit_string_t ccrt_borrow_string(const char *text) { return (wit_string_t){(uint8_t *)text, strlen(text)}; }
// Copies a list from the host to scratch memory, with NULL after its last item, and frees the list.
const char **ccrt_take_strings(wit_list_string_t *list);
// Returns the edits that turn the series `before` into `after`.
ccrt_guest_registry_list_edit_t ccrt_to_edits(const ccrt_message *before, const ccrt_message *after);
// Converts a value to the bits for a column of `type`. Integers are cut towards zero and held in range.
uint64_t ccrt_to_bits(ccrt_value value, ccrt_type type);

// ---- Calls of the guest's functions

// The way in which the current row of `samples.process` reaches the guest.
typedef enum {
    CCRT_NO_ROW,
    // A sample goes to guest_sample.
    CCRT_ROW_AS_SAMPLE,
    // A sample goes to guest_message, with the text of its series from the cache.
    CCRT_ROW_AS_MESSAGE,
    // A message has come with all its text.
    CCRT_ROW_WHOLE,
} ccrt_row_kind;

// The input of the guest function that is running, and what that function has asked for so far.
typedef struct {
    // The id of the current series, and the type of its first field.
    ccrt_target source;
    // The time of the current sample.
    int64_t time;
    // The current series as the host sent it.
    ccrt_message series;
    ccrt_row_kind row_kind;
    // Whether the function is guest_shared_plan.
    bool is_shared_plan;
    // The factor from ccrt_scale.
    exports_ccrt_guest_plan_option_scale_t scale;
    // The first reason that was given to ccrt_fail, or NULL.
    const char *failure;
    // Whether the guest has called ccrt_mark_baseline.
    bool baseline;
} ccrt_call_state;

extern ccrt_call_state ccrt_current_call;

// Discards all that belongs to the previous call of a guest function.
void ccrt_begin_call(void);
// Returns the results so far, which the caller then owns, and starts with none again.
ccrt_guest_types_results_t ccrt_take_results(void);
// Returns whether the samples with this id go to guest_sample.
bool ccrt_takes_samples(uint32_t id);
// Calls guest_sample with a sample of such a series.
void ccrt_call_guest_sample(uint32_t id, int64_t time, uint64_t bits);
// Frees the state of a series, if it has any, and forgets its plan.
void ccrt_forget_series(uint32_t id);
// Returns a target for the current series with `edits`, which it frees. `fields` are those of the result.
ccrt_target ccrt_derive_with_edits(ccrt_guest_registry_list_edit_t edits, ccrt_entries fields);

// These functions add a result for the current row of `samples.process`.
void ccrt_record_sample(uint32_t id, int64_t time, uint64_t bits);
void ccrt_record_message(const ccrt_message *message);

// Refuses the configuration if the guest mixes guest_plan with shared plans.
void ccrt_check_plan_functions(void);
// Calls guest_shared_plan for the current series. With CCRT_CHANGE and no failure, it sets `edits`.
ccrt_decision ccrt_call_shared_plan(ccrt_guest_registry_list_edit_t *edits);

#endif
