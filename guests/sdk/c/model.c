// Messages, and their form in the WIT.
#include <math.h>

#include "internal.h"

double ccrt_number(const ccrt_value *value) {
    switch (value ? value->type : CCRT_TEXT) {
    case CCRT_FLOAT: return value->f;
    case CCRT_INT: return (double)value->i;
    case CCRT_UINT: return (double)value->u;
    case CCRT_BOOLEAN: return value->b;
    default: return NAN;
    }
}

uint64_t ccrt_to_bits(ccrt_value value, ccrt_type type) {
    double number = ccrt_number(&value);
    if (type == CCRT_FLOAT) return ccrt_float(number).u;
    if (type == CCRT_BOOLEAN) return number != 0;
    if (value.type == type) return value.u;
    if (value.type == CCRT_INT) return value.i < 0 ? 0 : value.u;
    if (value.type == CCRT_UINT) return value.u > INT64_MAX ? INT64_MAX : value.u;
    if (type == CCRT_UINT) return !(number > 0) ? 0 : number >= 0x1p64 ? UINT64_MAX : (uint64_t)number;
    return (uint64_t)(isnan(number) ? 0 : number <= -0x1p63 ? INT64_MIN : number >= 0x1p63 ? INT64_MAX : (int64_t)number);
}

const ccrt_value *ccrt_get(ccrt_entries entries, const char *key) {
    for (size_t at = 0; at < entries.count; at++)
        if (strcmp(entries.items[at].key, key) == 0) return &entries.items[at].value;
    return NULL;
}

const char *ccrt_label(ccrt_entries entries, const char *key) {
    const ccrt_value *value = ccrt_get(entries, key);
    return value && value->type == CCRT_TEXT ? value->text : "";
}

// Copies, since other messages may share the entries. There is room for one more.
static ccrt_entry *without(ccrt_entries *entries, const char *key) {
    ccrt_entry *items = ccrt_scratch((entries->count + 1) * sizeof *items);
    size_t count = 0;
    for (size_t at = 0; at < entries->count; at++)
        if (strcmp(entries->items[at].key, key) != 0) items[count++] = entries->items[at];
    *entries = (ccrt_entries){items, count};
    return items;
}

void ccrt_remove(ccrt_entries *entries, const char *key) { without(entries, key); }

void ccrt_set(ccrt_entries *entries, const char *key, ccrt_value value) {
    ccrt_entry *items = without(entries, key);
    items[entries->count++] = (ccrt_entry){key, value};
}

ccrt_message ccrt_metric(const char *name, ccrt_value value, int64_t time) {
    ccrt_message metric = {.name = name, .time = time};
    ccrt_set(&metric.fields, "value", value);
    return metric;
}

static const char *from_string(wit_string_t text) { return ccrt_scratch_text(text.ptr, text.len); }

// The bindings free nothing of length 0.
wit_string_t ccrt_to_string(const char *text) {
    wit_string_t copy = {0};
    if (*text) wit_string_dup(&copy, text);
    return copy;
}

static ccrt_entries from_labels(ccrt_guest_types_list_label_t labels) {
    ccrt_entry *items = ccrt_scratch(labels.len * sizeof *items);
    for (size_t at = 0; at < labels.len; at++)
        items[at] = (ccrt_entry){from_string(labels.ptr[at].key), ccrt_text(from_string(labels.ptr[at].value))};
    return (ccrt_entries){items, labels.len};
}

static ccrt_guest_types_label_t to_label(ccrt_entry entry) {
    const char *text = entry.value.type == CCRT_TEXT ? entry.value.text : ccrt_format("%.15g", ccrt_number(&entry.value));
    return (ccrt_guest_types_label_t){ccrt_to_string(entry.key), ccrt_to_string(text)};
}

static ccrt_guest_types_list_label_t to_labels(ccrt_entries entries) {
    ccrt_guest_types_list_label_t labels = {0};
    for (size_t at = 0; at < entries.count; at++) *CCRT_APPEND(labels) = to_label(entries.items[at]);
    return labels;
}

static ccrt_guest_types_field_type_t to_field_type(ccrt_entry field) {
    return (ccrt_guest_types_field_type_t){ccrt_to_string(field.key), (uint8_t)field.value.type};
}

ccrt_message ccrt_from_series(const ccrt_guest_types_series_t *series) {
    ccrt_entry *fields = ccrt_scratch(series->fields.len * sizeof *fields);
    for (size_t at = 0; at < series->fields.len; at++) {
        ccrt_type type = series->fields.ptr[at].value_type;
        fields[at] = (ccrt_entry){from_string(series->fields.ptr[at].key), type == CCRT_TEXT ? ccrt_text("") : (ccrt_value){type, .u = 0}};
    }
    return (ccrt_message){from_string(series->name), from_labels(series->tags), from_labels(series->meta), {fields, series->fields.len}, 0};
}

ccrt_message ccrt_from_message(const ccrt_guest_types_message_t *message) {
    ccrt_entry *fields = ccrt_scratch(message->fields.len * sizeof *fields);
    for (size_t at = 0; at < message->fields.len; at++) {
        ccrt_guest_types_value_t value = message->fields.ptr[at].value;
        fields[at].key = from_string(message->fields.ptr[at].key);
        fields[at].value = value.tag == CCRT_TEXT ? ccrt_text(from_string(value.val.text)) : (ccrt_value){value.tag, .u = value.val.uint};
    }
    return (ccrt_message){from_string(message->name), from_labels(message->tags), from_labels(message->meta), {fields, message->fields.len}, message->time};
}

ccrt_guest_types_series_t ccrt_to_series(const ccrt_message *series) {
    ccrt_guest_types_series_t converted = {ccrt_to_string(series->name), to_labels(series->tags), to_labels(series->meta), {0}};
    for (size_t at = 0; at < series->fields.count; at++) *CCRT_APPEND(converted.fields) = to_field_type(series->fields.items[at]);
    return converted;
}

ccrt_guest_types_message_t ccrt_to_message(const ccrt_message *message) {
    ccrt_guest_types_message_t converted = {ccrt_to_string(message->name), to_labels(message->tags), to_labels(message->meta), {0}, message->time};
    for (size_t at = 0; at < message->fields.count; at++) {
        ccrt_entry given = message->fields.items[at];
        ccrt_guest_types_field_t *field = CCRT_APPEND(converted.fields);
        *field = (ccrt_guest_types_field_t){ccrt_to_string(given.key), {(uint8_t)given.value.type, {.uint = given.value.u}}};
        if (given.value.type == CCRT_TEXT) field->value.val.text = ccrt_to_string(given.value.text);
    }
    return converted;
}

// `set` is the edit that sets such an entry, and the next one removes it.
static void compare(ccrt_entries before, ccrt_entries after, uint8_t set, ccrt_guest_registry_list_edit_t *edits) {
    for (size_t at = 0; at < before.count; at++)
        if (!ccrt_get(after, before.items[at].key))
            *CCRT_APPEND(*edits) = (ccrt_guest_types_edit_t){set + 1, {.remove_tag = ccrt_to_string(before.items[at].key)}};
    for (size_t at = 0; at < after.count; at++) {
        ccrt_entry entry = after.items[at];
        const ccrt_value *old = ccrt_get(before, entry.key);
        if (!old || entry.value.type != CCRT_TEXT || strcmp(old->text, entry.value.text) != 0)
            *CCRT_APPEND(*edits) = (ccrt_guest_types_edit_t){set, {.set_tag = to_label(entry)}};
    }
}

ccrt_guest_registry_list_edit_t ccrt_to_edits(const ccrt_message *before, const ccrt_message *after) {
    ccrt_guest_registry_list_edit_t edits = {0};
    if (strcmp(before->name, after->name) != 0)
        *CCRT_APPEND(edits) = (ccrt_guest_types_edit_t){CCRT_GUEST_TYPES_EDIT_RENAME, {.rename = ccrt_to_string(after->name)}};
    compare(before->tags, after->tags, CCRT_GUEST_TYPES_EDIT_SET_TAG, &edits);
    compare(before->meta, after->meta, CCRT_GUEST_TYPES_EDIT_SET_META, &edits);
    if (after->fields.items != before->fields.items && after->fields.count > 0) {
        ccrt_entry newest = after->fields.items[after->fields.count - 1];
        *CCRT_APPEND(edits) = (ccrt_guest_types_edit_t){CCRT_GUEST_TYPES_EDIT_SET_FIELD, {.set_field = to_field_type(newest)}};
    }
    return edits;
}
