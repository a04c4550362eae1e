// What the SDK's files share.
#ifndef CCRT_INTERNAL_H
#define CCRT_INTERNAL_H

#include <stdlib.h>
#include <string.h>

#include "ccrt.h"
#include "wit.h"

// Zeroed memory that lasts until ccrt_free_scratch.
void *ccrt_scratch(size_t size);
void ccrt_free_scratch(void);
const char *ccrt_scratch_text(const uint8_t *bytes, size_t length);

// Adds a zeroed item to a list on the heap, and gives its address.
void *ccrt_append(void *pointer, size_t *length, size_t item_size);
#define CCRT_APPEND(list) ((__typeof__((list).ptr))ccrt_append(&(list).ptr, &(list).len, sizeof *(list).ptr))

// What comes from the host becomes scratch. What goes to it is on the heap, and the bindings free it.
wit_string_t ccrt_to_string(const char *text);
ccrt_message ccrt_from_series(const ccrt_guest_types_series_t *series);
ccrt_message ccrt_from_message(const ccrt_guest_types_message_t *message);
ccrt_guest_types_series_t ccrt_to_series(const ccrt_message *series);
ccrt_guest_types_message_t ccrt_to_message(const ccrt_message *message);
ccrt_guest_registry_list_edit_t ccrt_to_edits(const ccrt_message *before, const ccrt_message *after);
uint64_t ccrt_to_bits(ccrt_value value, ccrt_type type);

#endif
