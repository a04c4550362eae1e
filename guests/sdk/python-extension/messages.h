// Makes the author's message for a row, and reads the messages that the author returns.
//
// A message is an ordinary `ccrt.Message` with ordinary dictionaries, which the author may change and keep. Making
// those objects costs more than a short rule does. So each object is used again for the next row if its reference
// count shows that the author hasn't kept it.

#pragma once

#include "variant.h"

// The attributes of a message, in the order in which its constructor sets them.
typedef enum { NAME, FIELDS, TIME, TAGS, META, ATTRIBUTE_COUNT } MessageAttribute;

// The time and the value of a row or of a result. The value's bits are as in `types.columns` of the WIT.
typedef struct {
    int64_t time;
    uint64_t bits;
} Sample;

// The objects that one call of the row loop uses again from row to row. All of them are NULL at first.
typedef struct {
    // The newest message, and its `__dict__`.
    PyObject *message;
    PyObject *attributes;
    // The newest time as an `int`. Consecutive rows often have the same.
    PyObject *time_object;
    int64_t time;
    // The models for `make_labels`.
    PyObject *tags_model;
    PyObject *meta_model;
    // The labels of the newest result.
    LabelBuffer result_tags;
    LabelBuffer result_meta;
} MessagePool;

// The classes `ccrt.Message` and `ccrt.Unsigned`.
extern PyObject *message_class;
extern PyObject *unsigned_class;

// Imports what this file needs from the package `ccrt`. Returns false after raising an exception.
bool import_model(void);

void free_pool(MessagePool *pool);

// The next three functions return NULL after raising an exception.

// Returns a new reference to the number that these bits stand for.
PyObject *make_number(NumberType type, uint64_t bits);

// Returns a time as an `int`, which is borrowed from the pool until it is asked for another.
PyObject *make_time(MessagePool *pool, int64_t time);

// Returns the message for a sample of `series`, which is borrowed from the pool until it is asked for another.
PyObject *make_message(MessagePool *pool, const Variant *series, Sample sample);

// Reads a number's type and bits. Returns false unless it has exactly one of the four types, and a column can hold it.
bool read_number(PyObject *number, NumberType *type, uint64_t *bits);

// Reads an integer. Returns false unless it is exactly an `int`, and has at most 64 bits.
bool read_int64(PyObject *object, int64_t *number);

// Reads a result. Returns false unless it has one numeric field, and all its parts have exactly the usual types.
// `text` is valid until the author's code runs again.
bool read_message(MessagePool *pool, PyObject *message, VariantText *text, Sample *sample);
