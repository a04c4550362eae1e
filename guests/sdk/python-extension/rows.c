// The module `ccrt_rows`, which is the row loop of the Python SDK. ../python/ccrt_rows.pyi documents its functions.
//
// In Python, this loop would cost four times as much as a short rule. The output must be exactly what the general path
// would give. So a result goes out under an id only if it is plainly a number of a known variant, and the methods of
// `SamplesCall` in ../python/ccrt_samples.py get everything else, with all errors.
//
// `cargo xtask guests` compiles this folder. The result is committed, so that authors need no C compiler.
// Unless it says otherwise, a function here that returns `bool` returns false after raising an exception.

#include "messages.h"
#include "series_cache.h"

// In place of a series' id, this drops the row.
#define NO_RESULT 0xFFFFFFFEu

// One result, as `samples.process` returns it.
typedef struct {
    uint32_t row;
    uint32_t id;
    Sample sample;
} Record;

// The state of one call of `process_rows`. The objects are borrowed from its arguments.
typedef struct {
    PyObject *call;
    PyObject *guest;
    PyObject *handlers;
    PyObject *undeclared_reads;
    PyObject *output;
    PyObject *records;
    MessagePool pool;
    // The time and the value of the current row.
    Sample sample;
} RowLoop;

// The names of the attributes and methods that the loop uses.
static struct {
    PyObject *message;
    PyObject *source;
    PyObject *time;
} names;

// The index of the row that is being processed, or that has raised an exception.
static uint32_t current_row;

// Gives up the result of a call, and returns whether there is one.
static bool has_succeeded(PyObject *result) {
    Py_XDECREF(result);
    return result != NULL;
}

// Appends a result for the current row to a `bytearray`.
static bool add_record(PyObject *records, uint32_t id, Sample sample) {
    Record record = {current_row, id, sample};
    Py_ssize_t size = PyByteArray_Size(records);
    if (PyByteArray_Resize(records, size + sizeof record) < 0) return false;
    memcpy(PyByteArray_AsString(records) + size, &record, sizeof record);
    return true;
}

// Drops the current row if the records still have the size that they had before it.
static bool drop_if_no_results(RowLoop *loop, Py_ssize_t size_before) {
    return PyByteArray_Size(loop->records) != size_before || add_record(loop->records, NO_RESULT, (Sample){0});
}

// Adds a result for a row of `series`, under an id if possible. A row's only result is left out if it equals the row.
static bool add_result(RowLoop *loop, Variant *series, PyObject *result, bool is_only_result) {
    VariantText text;
    Sample sample;
    uint32_t id = WHOLE_MESSAGE;
    if (read_message(&loop->pool, result, &text, &sample)) {
        id = result_id(series, &text);
    } else {
        PyObject *plain = PyObject_CallMethod(loop->call, "to_plain", "(O)", result);
        if (!plain) return false;
        if (read_message(&loop->pool, plain, &text, &sample)) id = result_id(series, &text);
        Py_DECREF(plain);
    }

    if (id == WHOLE_MESSAGE) return has_succeeded(PyObject_CallMethod(loop->call, "add_whole", "(O)", result));
    bool is_unchanged = id == series->id && sample.time == loop->sample.time && sample.bits == loop->sample.bits;
    return (is_only_result && is_unchanged) || add_record(loop->records, id, sample);
}

// Adds each message of an iterable.
static bool add_results(RowLoop *loop, Variant *series, PyObject *results) {
    PyObject *iterator = PyObject_GetIter(results);
    if (!iterator) return false;

    bool is_added = true;
    PyObject *result;
    while (is_added && (result = PyIter_Next(iterator))) {
        is_added = add_result(loop, series, result, false);
        Py_DECREF(result);
    }
    Py_DECREF(iterator);
    return !PyErr_Occurred();
}

// Adds the one message, several or none that replace a row of `series`.
static bool add_answer(RowLoop *loop, Variant *series, PyObject *answer) {
    // The first two tests only save time, since `isinstance` is slow when it fails.
    int is_message = answer == Py_None || PyList_CheckExact(answer) ? 0 : PyObject_IsInstance(answer, message_class);
    if (is_message < 0) return false;
    if (is_message) return add_result(loop, series, answer, true);

    Py_ssize_t size_before = PyByteArray_Size(loop->records);
    int has_results = PyObject_IsTrue(answer);
    if (has_results < 0 || (has_results && !add_results(loop, series, answer))) return false;
    return drop_if_no_results(loop, size_before);
}

// Passes the current row as a message to the author's `Processor.message`.
static bool process_as_message(RowLoop *loop, Variant *series) {
    PyObject *message = make_message(&loop->pool, series, loop->sample);
    if (!message) return false;
    PyObject *answer = PyObject_CallMethodObjArgs(loop->guest, names.message, message, NULL);
    if (!answer) return false;

    bool is_added = add_answer(loop, series, answer);
    Py_DECREF(answer);
    return is_added;
}

// Passes the current row to the handler in an entry of `handlers`.
static bool process_with_handler(RowLoop *loop, PyObject *entry) {
    PyObject *source = PyTuple_GetItem(entry, 0);
    PyObject *handler = PyTuple_GetItem(entry, 1);
    PyObject *type = PyTuple_GetItem(entry, 2);
    PyObject *time = make_time(&loop->pool, loop->sample.time);
    if (!type || !time) return false;
    if (PyObject_SetAttr(loop->output, names.source, source) < 0) return false;
    if (PyObject_SetAttr(loop->output, names.time, time) < 0) return false;

    PyObject *value = make_number(PyLong_AsLong(type), loop->sample.bits);
    if (!value) return false;
    Py_ssize_t size_before = PyByteArray_Size(loop->records);
    bool is_handled = has_succeeded(PyObject_CallFunctionObjArgs(handler, value, time, loop->output, NULL));
    Py_DECREF(value);
    if (!is_handled) return false;

    if (PyList_Size(loop->undeclared_reads) > 0) {
        return has_succeeded(PyObject_CallMethod(loop->call, "raise_undeclared_read", NULL));
    }
    return drop_if_no_results(loop, size_before);
}

static bool process_row(RowLoop *loop, uint32_t id) {
    Variant *series = kept_series(id);
    if (series) return process_as_message(loop, series);
    if (id == WHOLE_MESSAGE) return has_succeeded(PyObject_CallMethod(loop->call, "process_whole", NULL));

    if (id < (size_t)PyList_Size(loop->handlers)) {
        PyObject *entry = PyList_GetItem(loop->handlers, id);
        if (entry != Py_None) return process_with_handler(loop, entry);
    }

    series = load_series(id);
    if (!series) return false;
    bool is_processed = process_as_message(loop, series);
    if (!series->is_kept) free_variants(series);
    return is_processed;
}

static PyObject *process_rows(PyObject *module, PyObject *arguments) {
    RowLoop loop = {0};
    PyObject *ids, *times, *values;
    if (!PyArg_ParseTuple(arguments, "OOO!O!OYSSSI", &loop.call, &loop.guest, &PyList_Type, &loop.handlers,
                          &PyList_Type, &loop.undeclared_reads, &loop.output, &loop.records, &ids, &times, &values,
                          &current_row)) {
        return NULL;
    }
    size_t row_count = PyBytes_Size(ids) / sizeof(uint32_t);
    Py_ssize_t column_bytes = row_count * sizeof(uint64_t);
    if (PyBytes_Size(times) != column_bytes || PyBytes_Size(values) != column_bytes) {
        return PyErr_Format(PyExc_ValueError, "the columns differ in length");
    }

    const char *id_bytes = PyBytes_AsString(ids);
    const char *time_bytes = PyBytes_AsString(times);
    const char *value_bytes = PyBytes_AsString(values);
    for (; current_row < row_count; current_row++) {
        uint32_t id;
        memcpy(&id, id_bytes + current_row * sizeof id, sizeof id);
        memcpy(&loop.sample.time, time_bytes + current_row * sizeof(int64_t), sizeof(int64_t));
        memcpy(&loop.sample.bits, value_bytes + current_row * sizeof(uint64_t), sizeof(uint64_t));
        if (!process_row(&loop, id)) break;
    }
    free_pool(&loop.pool);
    return current_row < row_count ? NULL : Py_NewRef(Py_None);
}

static PyObject *get_current_row(PyObject *module, PyObject *unused) {
    return PyLong_FromUnsignedLong(current_row);
}

static PyObject *add_plain_sample(PyObject *module, PyObject *const *arguments, Py_ssize_t count) {
    if (count != 5 || !PyByteArray_Check(arguments[0])) return PyErr_Format(PyExc_TypeError, "wrong arguments");

    PyObject *value = arguments[3];
    int64_t id;
    NumberType type;
    Sample sample;
    bool is_plain = (PyObject *)Py_TYPE(value) == arguments[2] && read_number(value, &type, &sample.bits) &&
                    read_int64(arguments[4], &sample.time) && read_int64(arguments[1], &id) && id == (uint32_t)id;
    if (is_plain && !add_record(arguments[0], id, sample)) return NULL;
    return Py_NewRef(is_plain ? Py_True : Py_False);
}

static PyObject *allow_cache_growth(PyObject *module, PyObject *is_allowed) {
    allow_growth(is_allowed == Py_True);
    Py_RETURN_NONE;
}

static PyObject *forget_cached_series(PyObject *module, PyObject *id) {
    unsigned long number = PyLong_AsUnsignedLong(id);
    if (PyErr_Occurred()) return NULL;
    forget_series(number);
    Py_RETURN_NONE;
}

static PyMethodDef functions[] = {
    {"process_rows", process_rows, METH_VARARGS, NULL},
    {"current_row", get_current_row, METH_NOARGS, NULL},
    {"add_plain_sample", (PyCFunction)(void (*)(void))add_plain_sample, METH_FASTCALL, NULL},
    {"allow_cache_growth", allow_cache_growth, METH_O, NULL},
    {"forget_cached_series", forget_cached_series, METH_O, NULL},
    {0},
};

static PyModuleDef module_definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "ccrt_rows",
    .m_size = -1,
    .m_methods = functions,
};

PyMODINIT_FUNC PyInit_ccrt_rows(void) {
    names.message = PyUnicode_InternFromString("message");
    names.source = PyUnicode_InternFromString("source");
    names.time = PyUnicode_InternFromString("time");
    if (PyErr_Occurred() || !import_model()) return NULL;
    return PyModule_Create(&module_definition);
}
