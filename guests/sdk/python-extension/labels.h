// Keeps the tags or the meta of series, and converts between those and the author's dictionaries.

#pragma once

#include <Python.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

// A tag or a meta entry. Both objects have exactly the type `str`.
typedef struct {
    PyObject *key;
    PyObject *value;
} Label;

// Labels that are borrowed from a dictionary or from a `LabelSet`.
typedef struct {
    Label *items;
    size_t count;
} LabelList;

// Labels whose texts are interned. A set never changes, so several series can share it.
typedef struct {
    size_t references;
    size_t hash;
    // The memory that the set and its texts take, if none of that is shared.
    size_t bytes;
    size_t count;
    Label items[];
} LabelSet;

// Memory for a `LabelList`, which grows as needed. Its owner frees `items`.
typedef struct {
    Label *items;
    size_t capacity;
} LabelBuffer;

// Returns a new reference to the one copy of this text that the interpreter keeps.
PyObject *intern_text(PyObject *text);

// Returns the memory that a text takes.
size_t text_bytes(PyObject *text);

// Makes room for `count` labels. Returns false if there is no memory.
bool reserve_labels(LabelBuffer *buffer, size_t count);

// Returns a reference to a set with these labels in this order, or NULL if there is no memory.
LabelSet *share_labels(LabelList labels);

// Gives up a reference from `share_labels`. `set` may be NULL.
void release_labels(LabelSet *set);

// Reads a dictionary into `buffer`, and borrows its texts. Returns false unless it is a plain `dict` of plain `str`.
bool read_labels(PyObject *dict, LabelBuffer *buffer, LabelList *labels);

// Makes `dict` equal to `set` by changing only values. Returns false if it has other keys, or another order of keys.
bool refill_labels(PyObject *dict, const LabelSet *set);

// Returns a new dictionary with the labels of `set`. `*model` is a private dictionary, or NULL at first, that this
// function keeps up to date. Copying it is several times faster than inserting each label.
PyObject *make_labels(PyObject **model, const LabelSet *set);

// Returns whether two texts are the same object or, with `by_content`, equal.
static inline bool is_same_text(PyObject *first, PyObject *second, bool by_content) {
    return first == second || (by_content && PyUnicode_Compare(first, second) == 0);
}

// Returns whether `set` has these labels in this order. Texts are compared as in `is_same_text`.
static inline bool has_labels(const LabelSet *set, LabelList labels, bool by_content) {
    if (set->count != labels.count) return false;

    // A label that the author has added is the last one, and the most likely to differ.
    for (size_t index = labels.count; index-- > 0;) {
        if (!is_same_text(set->items[index].value, labels.items[index].value, by_content)) return false;
        if (!is_same_text(set->items[index].key, labels.items[index].key, by_content)) return false;
    }
    return true;
}
