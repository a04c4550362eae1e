#include "messages.h"

PyObject *message_class;
PyObject *unsigned_class;

static PyObject *attribute_names[ATTRIBUTE_COUNT];

// The descriptor `Message.__weakref__`, and the function that reads it.
static PyObject *weak_reference_descriptor;
static descrgetfunc get_weak_reference;

bool import_model(void) {
    const char *names[ATTRIBUTE_COUNT] = {"name", "fields", "time", "tags", "meta"};
    for (size_t index = 0; index < ATTRIBUTE_COUNT; index++) {
        attribute_names[index] = PyUnicode_InternFromString(names[index]);
        if (!attribute_names[index]) return false;
    }

    PyObject *model = PyImport_ImportModule("ccrt.model");
    if (!model) return false;
    message_class = PyObject_GetAttrString(model, "Message");
    unsigned_class = message_class ? PyObject_GetAttrString(model, "Unsigned") : NULL;
    Py_DECREF(model);
    if (!unsigned_class) return false;

    weak_reference_descriptor = PyObject_GetAttrString(message_class, "__weakref__");
    if (!weak_reference_descriptor) return false;
    get_weak_reference = PyType_GetSlot(Py_TYPE(weak_reference_descriptor), Py_tp_descr_get);
    return true;
}

void free_pool(MessagePool *pool) {
    Py_XDECREF(pool->message);
    Py_XDECREF(pool->attributes);
    Py_XDECREF(pool->time_object);
    Py_XDECREF(pool->tags_model);
    Py_XDECREF(pool->meta_model);
    free(pool->result_tags.items);
    free(pool->result_meta.items);
}

PyObject *make_number(NumberType type, uint64_t bits) {
    switch (type) {
    case NUMBER_FLOAT: {
        double value;
        memcpy(&value, &bits, sizeof value);
        return PyFloat_FromDouble(value);
    }
    case NUMBER_INT:
        return PyLong_FromLongLong((int64_t)bits);
    case NUMBER_UINT:
        return PyObject_CallFunction(unsigned_class, "K", bits);
    default:
        return PyBool_FromLong(bits != 0);
    }
}

PyObject *make_time(MessagePool *pool, int64_t time) {
    if (!pool->time_object || pool->time != time) {
        Py_XDECREF(pool->time_object);
        pool->time_object = PyLong_FromLongLong(time);
        pool->time = time;
    }
    return pool->time_object;
}

static bool is_plain_message(PyObject *object) {
    return Py_IS_TYPE(object, (PyTypeObject *)message_class);
}

// Borrows the values of a message's `__dict__`. Returns false if the author has added or deleted an attribute.
static bool read_attribute_dict(PyObject *attributes, PyObject *values[ATTRIBUTE_COUNT]) {
    if (PyDict_Size(attributes) != ATTRIBUTE_COUNT) return false;

    Py_ssize_t position = 0;
    for (size_t index = 0; index < ATTRIBUTE_COUNT; index++) {
        PyObject *name;
        PyDict_Next(attributes, &position, &name, &values[index]);
        if (name != attribute_names[index]) return false;
    }
    return true;
}

// Returns whether the pool's dictionary is still the message's `__dict__`, which the author can replace.
static bool has_pool_attributes(const MessagePool *pool) {
    PyObject *attributes = PyObject_GenericGetDict(pool->message, NULL);
    if (!attributes) PyErr_Clear();
    Py_XDECREF(attributes);
    return attributes == pool->attributes;
}

// Returns whether nothing but the pool can reach its message, and the message still has its class.
static bool is_message_reusable(const MessagePool *pool) {
    if (!pool->message || Py_REFCNT(pool->message) != 1 || !is_plain_message(pool->message)) return false;
    // The message and the pool each have a reference to the `__dict__`.
    if (Py_REFCNT(pool->attributes) != 2 || !has_pool_attributes(pool)) return false;

    PyObject *weak_reference = get_weak_reference(weak_reference_descriptor, pool->message, message_class);
    Py_XDECREF(weak_reference);
    return weak_reference == Py_None;
}

// Returns whether an attribute of a reusable message is a dictionary that nothing else can reach.
static bool is_dict_reusable(PyObject *dict) {
    return dict && Py_REFCNT(dict) == 1 && PyDict_CheckExact(dict);
}

// Replaces the pool's message by one without attributes.
static bool renew_message(MessagePool *pool) {
    Py_CLEAR(pool->message);
    Py_CLEAR(pool->attributes);
    pool->message = PyType_GenericAlloc((PyTypeObject *)message_class, 0);
    if (pool->message) pool->attributes = PyObject_GenericGetDict(pool->message, NULL);
    if (!pool->attributes) Py_CLEAR(pool->message);
    return pool->message != NULL;
}

// Returns a new reference to a dictionary with the one field of a sample. That is `old` if it can be used again.
static PyObject *prepare_fields(PyObject *old, const Variant *series, uint64_t bits) {
    PyObject *value = make_number(series->type, bits);
    if (!value) return NULL;

    Py_ssize_t position = 0;
    PyObject *old_key = NULL;
    if (is_dict_reusable(old) && PyDict_Size(old) == 1) PyDict_Next(old, &position, &old_key, NULL);
    PyObject *fields = old_key == series->key ? Py_NewRef(old) : PyDict_New();
    if (fields && PyDict_SetItem(fields, series->key, value) < 0) Py_CLEAR(fields);
    Py_DECREF(value);
    return fields;
}

// Returns a new reference to a dictionary with these labels. That is `old` if it can be used again.
static PyObject *prepare_labels(PyObject *old, PyObject **model, const LabelSet *set) {
    return is_dict_reusable(old) && refill_labels(old, set) ? Py_NewRef(old) : make_labels(model, set);
}

// Gives an attribute of the pool's message its `value`, and takes that reference. `value` is NULL after an exception.
static inline bool set_attribute(MessagePool *pool, MessageAttribute attribute, PyObject *old, PyObject *value) {
    if (!value) return false;
    bool is_set = value == old || PyDict_SetItem(pool->attributes, attribute_names[attribute], value) == 0;
    Py_DECREF(value);
    return is_set;
}

PyObject *make_message(MessagePool *pool, const Variant *series, Sample sample) {
    PyObject *old[ATTRIBUTE_COUNT];
    if (!is_message_reusable(pool) || !read_attribute_dict(pool->attributes, old)) {
        memset(old, 0, sizeof old);
        if (!renew_message(pool)) return NULL;
    }

    bool is_complete =
        set_attribute(pool, NAME, old[NAME], Py_NewRef(series->name)) &&
        set_attribute(pool, FIELDS, old[FIELDS], prepare_fields(old[FIELDS], series, sample.bits)) &&
        set_attribute(pool, TIME, old[TIME], Py_XNewRef(make_time(pool, sample.time))) &&
        set_attribute(pool, TAGS, old[TAGS], prepare_labels(old[TAGS], &pool->tags_model, series->tags)) &&
        set_attribute(pool, META, old[META], prepare_labels(old[META], &pool->meta_model, series->meta));
    return is_complete ? pool->message : NULL;
}

bool read_int64(PyObject *object, int64_t *number) {
    if (!PyLong_CheckExact(object)) return false;
    int overflow;
    *number = PyLong_AsLongLongAndOverflow(object, &overflow);
    return !overflow;
}

bool read_number(PyObject *number, NumberType *type, uint64_t *bits) {
    if (PyFloat_CheckExact(number)) {
        double value = PyFloat_AsDouble(number);
        *type = NUMBER_FLOAT;
        memcpy(bits, &value, sizeof value);
        return isfinite(value);
    }
    if (PyBool_Check(number)) {
        *type = NUMBER_BOOLEAN;
        *bits = number == Py_True;
        return true;
    }
    if (Py_IS_TYPE(number, (PyTypeObject *)unsigned_class)) {
        *type = NUMBER_UINT;
        *bits = PyLong_AsUnsignedLongLong(number);
        if (!PyErr_Occurred()) return true;
        PyErr_Clear();
        return false;
    }
    *type = NUMBER_INT;
    return read_int64(number, (int64_t *)bits);
}

static bool read_time(const MessagePool *pool, PyObject *object, int64_t *time) {
    *time = pool->time;
    return object == pool->time_object || read_int64(object, time);
}

// Borrows the attributes of a message whose class is exactly `Message`. Returns false if one is missing.
static bool read_attributes(const MessagePool *pool, PyObject *message, PyObject *values[ATTRIBUTE_COUNT]) {
    if (message == pool->message && has_pool_attributes(pool) && read_attribute_dict(pool->attributes, values)) {
        return true;
    }

    for (size_t index = 0; index < ATTRIBUTE_COUNT; index++) {
        values[index] = PyObject_GetAttr(message, attribute_names[index]);
        if (!values[index]) {
            PyErr_Clear();
            return false;
        }
        // The message has a reference too, unless the author has patched its class to compute the attribute.
        bool is_stored = Py_REFCNT(values[index]) > 1;
        Py_DECREF(values[index]);
        if (!is_stored) return false;
    }
    return true;
}

bool read_message(MessagePool *pool, PyObject *message, VariantText *text, Sample *sample) {
    PyObject *values[ATTRIBUTE_COUNT];
    if (!is_plain_message(message) || !read_attributes(pool, message, values)) return false;
    if (!PyDict_CheckExact(values[FIELDS]) || PyDict_Size(values[FIELDS]) != 1) return false;

    Py_ssize_t position = 0;
    PyObject *value;
    PyDict_Next(values[FIELDS], &position, &text->key, &value);
    text->name = values[NAME];
    return PyUnicode_CheckExact(text->name) && PyUnicode_CheckExact(text->key) &&
           read_number(value, &text->type, &sample->bits) && read_time(pool, values[TIME], &sample->time) &&
           read_labels(values[TAGS], &pool->result_tags, &text->tags) &&
           read_labels(values[META], &pool->result_meta, &text->meta);
}
