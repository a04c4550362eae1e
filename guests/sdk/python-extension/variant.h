// A *variant* is one combination of name, tags, meta and field that a numeric series, or a result for it, has had.

#pragma once

#include "labels.h"

// In place of a series' id, this stands for the next message of the input or of the output.
#define WHOLE_MESSAGE 0xFFFFFFFFu

// The types of numbers, in the order of `types.value-type` in the WIT.
typedef enum { NUMBER_FLOAT, NUMBER_INT, NUMBER_UINT, NUMBER_BOOLEAN } NumberType;

// The text of a variant, borrowed from a message.
typedef struct {
    PyObject *name;
    LabelList tags;
    LabelList meta;
    PyObject *key;
    NumberType type;
} VariantText;

// The interned text of a variant, and the id under which its samples go to the host. An input series is the first in
// the linked list of its variants.
typedef struct Variant {
    // This is WHOLE_MESSAGE if results with this text must go to the host whole.
    uint32_t id;
    PyObject *name;
    LabelSet *tags;
    LabelSet *meta;
    PyObject *key;
    NumberType type;
    struct Variant *next;
    // For an input series, the number of ids that may still be asked for.
    uint8_t derives_left;
    // Whether this is an input series that the cache keeps.
    bool is_kept;
} Variant;

// Returns a variant without an id, or NULL if there is no memory.
Variant *new_variant(const VariantText *text);

// Frees a variant, and those that follow it in its list.
void free_variants(Variant *variant);

// Returns the memory that a variant takes, if none of it is shared.
size_t variant_bytes(const Variant *variant);

// Returns the variant with this text from the list that starts at `series`, or NULL.
Variant *find_variant(Variant *series, const VariantText *text);
