#include "registry.h"

// The following types are those of wit/types.wit, as the component model's canonical ABI lays them out in memory.

typedef struct {
    const char *bytes;
    Py_ssize_t length;
} WitString;

typedef struct {
    WitString key;
    WitString value;
} WitLabel;

typedef struct {
    WitLabel *items;
    size_t count;
} WitLabels;

typedef struct {
    WitString key;
    uint8_t type;
} WitFieldType;

typedef struct {
    WitString name;
    WitLabels tags;
    WitLabels meta;
    WitFieldType *fields;
    size_t field_count;
} WitSeries;

typedef enum { RENAME, SET_TAG, REMOVE_TAG, SET_META, REMOVE_META, SET_FIELD } WitEditKind;

// Each case of an edit starts with a text: the new name, or a key.
typedef struct {
    uint8_t kind;
    WitString text;
    union {
        WitString label_value;
        uint8_t field_type;
    };
} WitEdit;

typedef struct {
    bool is_error;
    union {
        WitSeries series;
        uint32_t id;
        WitString reason;
    };
} WitResult;

#define REGISTRY_IMPORT(name) __attribute__((import_module("ccrt:guest/registry@1.1.0"), import_name(name)))

REGISTRY_IMPORT("describe") void host_describe(uint32_t id, WitResult *result);
REGISTRY_IMPORT("derive") void host_derive(uint32_t parent, const WitEdit *edits, size_t count, WitResult *result);

// Gives the host the memory for the lists and strings that it returns.
__attribute__((export_name("cabi_realloc"))) void *allocate_for_host(void *old, size_t old_size, size_t alignment,
                                                                     size_t size) {
    if (size == 0) return (void *)alignment;
    void *memory = realloc(old, size);
    if (!memory) abort();
    return memory;
}

// Frees a list or a string that the host has returned. An empty one has no memory.
static void free_list(const void *items, size_t count) {
    if (count > 0) free((void *)items);
}

// Converts and frees a string from the host. Returns NULL after raising an exception.
static PyObject *take_text(WitString string) {
    PyObject *text = PyUnicode_FromStringAndSize(string.bytes, string.length);
    free_list(string.bytes, string.length);
    return text;
}

// Converts labels from the host, and frees their strings. Each label takes less room than before, so the result stays
// in the host's list. A text is NULL if an exception was raised.
static LabelList take_labels(WitLabels given) {
    LabelList labels = {(Label *)given.items, given.count};
    for (size_t index = 0; index < given.count; index++) {
        WitLabel source = given.items[index];
        Label converted = {take_text(source.key), take_text(source.value)};
        memcpy(&labels.items[index], &converted, sizeof converted);
    }
    return labels;
}

static void free_labels(LabelList labels) {
    for (size_t index = 0; index < labels.count; index++) {
        Py_XDECREF(labels.items[index].key);
        Py_XDECREF(labels.items[index].value);
    }
    free_list(labels.items, labels.count);
}

Variant *describe_series(uint32_t id) {
    WitResult result;
    host_describe(id, &result);
    if (result.is_error) {
        free_list(result.reason.bytes, result.reason.length);
        PyErr_Format(PyExc_LookupError, "the host doesn't know the series %u", id);
        return NULL;
    }

    // A series that comes as rows has exactly one field.
    WitSeries given = result.series;
    VariantText text = {
        .name = take_text(given.name),
        .tags = take_labels(given.tags),
        .meta = take_labels(given.meta),
        .key = take_text(given.fields[0].key),
        .type = given.fields[0].type,
    };
    Variant *series = PyErr_Occurred() ? NULL : new_variant(&text);
    if (!series) PyErr_NoMemory();

    Py_XDECREF(text.name);
    Py_XDECREF(text.key);
    free_labels(text.tags);
    free_labels(text.meta);
    free_list(given.fields, given.field_count);
    return series;
}

// Borrows the UTF-8 form of a text. That raises an exception if the text has a lone surrogate.
static WitString to_wit_string(PyObject *text) {
    WitString string = {0};
    string.bytes = PyUnicode_AsUTF8AndSize(text, &string.length);
    return string;
}

// Returns the value for an interned key, or NULL.
static PyObject *find_label(const LabelSet *set, PyObject *key) {
    for (size_t index = 0; index < set->count; index++) {
        if (set->items[index].key == key) return set->items[index].value;
    }
    return NULL;
}

// Writes the edits that turn `before` into `after` from `end` on, and returns their end.
static WitEdit *add_label_edits(WitEdit *end, const LabelSet *before, const LabelSet *after, WitEditKind set,
                                WitEditKind remove) {
    for (size_t index = 0; index < after->count; index++) {
        Label label = after->items[index];
        if (find_label(before, label.key) != label.value) {
            *end++ = (WitEdit){set, to_wit_string(label.key), .label_value = to_wit_string(label.value)};
        }
    }
    for (size_t index = 0; index < before->count; index++) {
        PyObject *key = before->items[index].key;
        if (!find_label(after, key)) *end++ = (WitEdit){.kind = remove, .text = to_wit_string(key)};
    }
    return end;
}

uint32_t derive_series(const Variant *series, const Variant *variant) {
    size_t label_count = series->tags->count + series->meta->count + variant->tags->count + variant->meta->count;
    WitEdit *edits = malloc((label_count + 2) * sizeof(WitEdit));
    if (!edits) return WHOLE_MESSAGE;

    WitEdit *end = edits;
    if (variant->name != series->name) *end++ = (WitEdit){.kind = RENAME, .text = to_wit_string(variant->name)};
    end = add_label_edits(end, series->tags, variant->tags, SET_TAG, REMOVE_TAG);
    end = add_label_edits(end, series->meta, variant->meta, SET_META, REMOVE_META);
    if (variant->key != series->key || variant->type != series->type) {
        *end++ = (WitEdit){SET_FIELD, to_wit_string(variant->key), .field_type = variant->type};
    }

    WitResult result = {.is_error = true};
    if (PyErr_Occurred()) {
        PyErr_Clear();
    } else {
        host_derive(series->id, edits, end - edits, &result);
    }
    free(edits);
    if (!result.is_error) return result.id;
    free_list(result.reason.bytes, result.reason.length);
    return WHOLE_MESSAGE;
}
