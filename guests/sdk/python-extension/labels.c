#include "labels.h"

// An estimate of the memory for a `str`, apart from its characters.
#define TEXT_OVERHEAD_BYTES 40

// The number of sets that are remembered for sharing.
#define RECENT_SET_COUNT 4096

// By its hash, the newest set that is still in use. Shared sets save memory and cache misses.
static LabelSet *recent_sets[RECENT_SET_COUNT];

PyObject *intern_text(PyObject *text) {
    Py_INCREF(text);
    PyUnicode_InternInPlace(&text);
    return text;
}

size_t text_bytes(PyObject *text) {
    return TEXT_OVERHEAD_BYTES + (size_t)PyUnicode_GetLength(text);
}

bool reserve_labels(LabelBuffer *buffer, size_t count) {
    if (count <= buffer->capacity) return true;
    Label *items = realloc(buffer->items, count * sizeof(Label));
    if (!items) return false;
    *buffer = (LabelBuffer){items, count};
    return true;
}

static size_t hash_labels(LabelList labels) {
    size_t hash = 0;
    for (size_t index = 0; index < labels.count; index++) {
        hash = hash * 31 + (size_t)PyObject_Hash(labels.items[index].key);
        hash = hash * 31 + (size_t)PyObject_Hash(labels.items[index].value);
    }
    return hash;
}

LabelSet *share_labels(LabelList labels) {
    size_t hash = hash_labels(labels);
    LabelSet **recent = &recent_sets[hash % RECENT_SET_COUNT];
    if (*recent && (*recent)->hash == hash && has_labels(*recent, labels, true)) {
        (*recent)->references++;
        return *recent;
    }

    size_t bytes = sizeof(LabelSet) + labels.count * sizeof(Label);
    LabelSet *set = malloc(bytes);
    if (!set) return NULL;
    *set = (LabelSet){.references = 1, .hash = hash, .bytes = bytes, .count = labels.count};
    for (size_t index = 0; index < labels.count; index++) {
        Label label = labels.items[index];
        set->items[index] = (Label){intern_text(label.key), intern_text(label.value)};
        set->bytes += text_bytes(label.key) + text_bytes(label.value);
    }
    *recent = set;
    return set;
}

void release_labels(LabelSet *set) {
    if (!set || --set->references > 0) return;

    LabelSet **recent = &recent_sets[set->hash % RECENT_SET_COUNT];
    if (*recent == set) *recent = NULL;
    for (size_t index = 0; index < set->count; index++) {
        Py_DECREF(set->items[index].key);
        Py_DECREF(set->items[index].value);
    }
    free(set);
}

bool read_labels(PyObject *dict, LabelBuffer *buffer, LabelList *labels) {
    if (!PyDict_CheckExact(dict)) return false;
    size_t count = (size_t)PyDict_Size(dict);
    if (!reserve_labels(buffer, count)) return false;

    Py_ssize_t position = 0;
    for (size_t index = 0; index < count; index++) {
        Label *label = &buffer->items[index];
        PyDict_Next(dict, &position, &label->key, &label->value);
        if (!PyUnicode_CheckExact(label->key) || !PyUnicode_CheckExact(label->value)) return false;
    }
    *labels = (LabelList){buffer->items, count};
    return true;
}

bool refill_labels(PyObject *dict, const LabelSet *set) {
    if ((size_t)PyDict_Size(dict) != set->count) return false;

    Py_ssize_t position = 0;
    for (size_t index = 0; index < set->count; index++) {
        Label wanted = set->items[index];
        Label found;
        if (!PyDict_Next(dict, &position, &found.key, &found.value) || found.key != wanted.key) return false;
        // Replacing the value of a key needs no memory, and so can't fail.
        if (found.value != wanted.value) PyDict_SetItem(dict, wanted.key, wanted.value);
    }
    return true;
}

PyObject *make_labels(PyObject **model, const LabelSet *set) {
    if (*model && refill_labels(*model, set)) return PyDict_Copy(*model);

    Py_CLEAR(*model);
    *model = PyDict_New();
    if (!*model) return NULL;
    for (size_t index = 0; index < set->count; index++) {
        if (PyDict_SetItem(*model, set->items[index].key, set->items[index].value) < 0) return NULL;
    }
    return PyDict_Copy(*model);
}
