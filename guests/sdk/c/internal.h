// Declares the functions that the SDK's files share. Guests don't include this file.
#ifndef CCRT_INTERNAL_H
#define CCRT_INTERNAL_H

#include <stdlib.h>
#include <string.h>

#include "ccrt.h"
#include "wit.h"

// Returns zeroed scratch memory, which lasts until ccrt_free_scratch.
void *ccrt_scratch(size_t size);
// Frees all scratch memory. The SDK calls this between the calls of guest functions.
void ccrt_free_scratch(void);
// Copies bytes to scratch memory, as a C string.
const char *ccrt_scratch_text(const uint8_t *bytes, size_t length);

// Adds a zeroed item to a list on the heap, and returns the item's address. `pointer` is the address of
// the list's pointer. CCRT_APPEND does this for any struct with the members `ptr` and `len`.
void *ccrt_append(void *pointer, size_t *length, size_t item_size);
#define CCRT_APPEND(list) ((__typeof__((list).ptr))ccrt_append(&(list).ptr, &(list).len, sizeof *(list).ptr))

// The ccrt_from_ functions copy the host's values to scratch memory. The ccrt_to_ functions make values
// for the host on the heap, and the bindings free those that an export returns.
wit_string_t ccrt_to_string(const char *text);
ccrt_message ccrt_from_series(const ccrt_guest_types_series_t *series);
ccrt_message ccrt_from_message(const ccrt_guest_types_message_t *message);
ccrt_guest_types_series_t ccrt_to_series(const ccrt_message *series);
ccrt_guest_types_message_t ccrt_to_message(const ccrt_message *message);
// Returns the edits that turn the series `before` into `after`.
ccrt_guest_registry_list_edit_t ccrt_to_edits(const ccrt_message *before, const ccrt_message *after);
// Converts a value to the bits for a column of `type`. Integers are cut towards zero and held in range.
uint64_t ccrt_to_bits(ccrt_value value, ccrt_type type);

#endif
