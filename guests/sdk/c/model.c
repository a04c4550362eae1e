// Implements the functions on messages, and converts messages from and to their form in the WIT.
#include <math.h>

#include "internal.h"

// Returns whether two keys are equal. Most keys differ in their first byte, which needs no call.
static inline bool is_same_key(const char *first, const char *second) { return *first == *second && strcmp(first, second) == 0; }

double ccrt_number(const ccrt_value *value) {
    switch (value ? value->type : CCRT_TEXT) {
    case CCRT_FLOAT: return value->f;
    case CCRT_INT: return (double)value->i;
    case CCRT_UINT: return (double)value->u;
    case CCRT_BOOLEAN: return value->b;
    default: return NAN;
    }
}

// Cuts a float towards zero and holds it in range. NaN gives 0.
static uint64_t saturate_to_uint(double number) {
    if (isnan(number) || number <= 0) return 0;
    if (number >= 0x1p64) return UINT64_MAX;
    return (uint64_t)number;
}

// Cuts a float towards zero and holds it in range. NaN gives 0.
static int64_t saturate_to_int(double number) {
    if (isnan(number)) return 0;
    if (number <= -0x1p63) return INT64_MIN;
    if (number >= 0x1p63) return INT64_MAX;
    return (int64_t)number;
}

uint64_t ccrt_to_bits(ccrt_value value, ccrt_type type) {
    double number = ccrt_number(&value);
    if (type == CCRT_FLOAT) return ccrt_float(number).u;
    if (type == CCRT_BOOLEAN) return number != 0;

    // The column holds integers. An integer of the other signedness is converted without a float.
    if (value.type == type) return value.u;
    if (value.type == CCRT_INT) return value.i < 0 ? 0 : value.u;
    if (value.type == CCRT_UINT) return value.u > INT64_MAX ? INT64_MAX : value.u;
    return type == CCRT_UINT ? saturate_to_uint(number) : (uint64_t)saturate_to_int(number);
}

const ccrt_value *ccrt_get(ccrt_entries entries, const char *key) {
    for (size_t index = 0; index < entries.count; index++) {
        if (is_same_key(entries.items[index].key, key)) return &entries.items[index].value;
    }
    return NULL;
}

const char *ccrt_label(ccrt_entries entries, const char *key) {
    const ccrt_value *value = ccrt_get(entries, key);
    return value && value->type == CCRT_TEXT ? value->text : "";
}

// Replaces `entries` by a copy without `key`, since other messages may share the original. Returns the
// items of the copy, which have room for one more.
static ccrt_entry *copy_without_key(ccrt_entries *entries, const char *key) {
    ccrt_entry *items = ccrt_scratch_uninitialized((entries->count + 1) * sizeof *items);
    size_t count = 0;
    for (size_t index = 0; index < entries->count; index++) {
        if (!is_same_key(entries->items[index].key, key)) items[count++] = entries->items[index];
    }
    *entries = (ccrt_entries){items, count};
    return items;
}

void ccrt_remove(ccrt_entries *entries, const char *key) { copy_without_key(entries, key); }

void ccrt_set(ccrt_entries *entries, const char *key, ccrt_value value) {
    ccrt_entry *items = copy_without_key(entries, key);
    items[entries->count++] = (ccrt_entry){key, value};
}

ccrt_message ccrt_metric(const char *name, ccrt_value value, int64_t time) {
    ccrt_message metric = {.name = name, .time = time};
    ccrt_set(&metric.fields, "value", value);
    return metric;
}

ccrt_message ccrt_event(const char *name, const char *text, int64_t time) {
    ccrt_message event = {.name = name, .time = time};
    ccrt_set(&event.fields, "event", ccrt_text(text));
    return event;
}

void ccrt_address(ccrt_message *message, const char *sinks) { ccrt_set(&message->meta, "ccrt.notify", ccrt_text(sinks)); }

// ---- From the host's types. The values of ccrt_type are also the WIT's numbers for the types.

static const char *from_string(wit_string_t text) { return ccrt_scratch_text(text.ptr, text.len); }

const char **ccrt_take_strings(wit_list_string_t *list) {
    const char **texts = ccrt_scratch((list->len + 1) * sizeof *texts);
    for (size_t index = 0; index < list->len; index++) texts[index] = from_string(list->ptr[index]);
    wit_list_string_free(list);
    return texts;
}

ccrt_entries ccrt_from_labels(ccrt_guest_types_list_label_t labels) {
    ccrt_entry *items = ccrt_scratch(labels.len * sizeof *items);
    for (size_t index = 0; index < labels.len; index++) {
        items[index].key = from_string(labels.ptr[index].key);
        items[index].value = ccrt_text(from_string(labels.ptr[index].value));
    }
    return (ccrt_entries){items, labels.len};
}

ccrt_message ccrt_from_series(const ccrt_guest_types_series_t *series) {
    ccrt_entry *fields = ccrt_scratch(series->fields.len * sizeof *fields);
    for (size_t index = 0; index < series->fields.len; index++) {
        ccrt_type type = series->fields.ptr[index].value_type;
        fields[index].key = from_string(series->fields.ptr[index].key);
        fields[index].value = type == CCRT_TEXT ? ccrt_text("") : (ccrt_value){type, .u = 0};
    }
    return (ccrt_message){
        .name = from_string(series->name),
        .tags = ccrt_from_labels(series->tags),
        .meta = ccrt_from_labels(series->meta),
        .fields = {fields, series->fields.len},
        .time = 0,
    };
}

static ccrt_value from_value(ccrt_guest_types_value_t value) {
    if (value.tag == CCRT_TEXT) return ccrt_text(from_string(value.val.text));
    // Both sides keep their numbers in a union, so the bits serve for every type.
    return (ccrt_value){value.tag, .u = value.val.uint};
}

ccrt_message ccrt_from_message(const ccrt_guest_types_message_t *message) {
    ccrt_entry *fields = ccrt_scratch(message->fields.len * sizeof *fields);
    for (size_t index = 0; index < message->fields.len; index++) {
        fields[index].key = from_string(message->fields.ptr[index].key);
        fields[index].value = from_value(message->fields.ptr[index].value);
    }
    return (ccrt_message){
        .name = from_string(message->name),
        .tags = ccrt_from_labels(message->tags),
        .meta = ccrt_from_labels(message->meta),
        .fields = {fields, message->fields.len},
        .time = message->time,
    };
}

// ---- To the host's types

// Empty text gets no memory, because the bindings free nothing of length 0.
wit_string_t ccrt_to_string(const char *text) {
    wit_string_t copy = {0};
    if (*text) wit_string_dup(&copy, text);
    return copy;
}

// Converts a tag or a meta entry. A number is formatted as text.
static ccrt_guest_types_label_t to_label(ccrt_entry entry) {
    const char *text = entry.value.type == CCRT_TEXT ? entry.value.text : ccrt_format("%.15g", ccrt_number(&entry.value));
    return (ccrt_guest_types_label_t){ccrt_to_string(entry.key), ccrt_to_string(text)};
}

ccrt_guest_types_list_label_t ccrt_to_labels(ccrt_entries entries) {
    ccrt_guest_types_list_label_t labels = {0};
    for (size_t index = 0; index < entries.count; index++) *CCRT_APPEND(labels) = to_label(entries.items[index]);
    return labels;
}

static ccrt_guest_types_field_type_t to_field_type(ccrt_entry field) {
    return (ccrt_guest_types_field_type_t){ccrt_to_string(field.key), (uint8_t)field.value.type};
}

static ccrt_guest_types_field_t to_field(ccrt_entry entry) {
    ccrt_guest_types_field_t field = {ccrt_to_string(entry.key), {(uint8_t)entry.value.type, {.uint = entry.value.u}}};
    if (entry.value.type == CCRT_TEXT) field.value.val.text = ccrt_to_string(entry.value.text);
    return field;
}

ccrt_guest_types_series_t ccrt_to_series(const ccrt_message *series) {
    ccrt_guest_types_series_t converted = {
        .name = ccrt_to_string(series->name),
        .tags = ccrt_to_labels(series->tags),
        .meta = ccrt_to_labels(series->meta),
    };
    for (size_t index = 0; index < series->fields.count; index++) {
        *CCRT_APPEND(converted.fields) = to_field_type(series->fields.items[index]);
    }
    return converted;
}

ccrt_guest_types_message_t ccrt_to_message(const ccrt_message *message) {
    ccrt_guest_types_message_t converted = {
        .name = ccrt_to_string(message->name),
        .tags = ccrt_to_labels(message->tags),
        .meta = ccrt_to_labels(message->meta),
        .time = message->time,
    };
    for (size_t index = 0; index < message->fields.count; index++) {
        *CCRT_APPEND(converted.fields) = to_field(message->fields.items[index]);
    }
    return converted;
}

// Appends the edits that turn the tags or meta `before` into `after`. `set_kind` is the kind of edit that
// sets such an entry, and in the WIT the next kind removes one. The edits for meta have the same layout
// as those for tags, so the union's members for tags serve for both.
static void append_label_edits(ccrt_entries before, ccrt_entries after, uint8_t set_kind, ccrt_guest_registry_list_edit_t *edits) {
    uint8_t remove_kind = set_kind + 1;
    for (size_t index = 0; index < before.count; index++) {
        const char *key = before.items[index].key;
        if (!ccrt_get(after, key)) {
            *CCRT_APPEND(*edits) = (ccrt_guest_types_edit_t){remove_kind, {.remove_tag = ccrt_to_string(key)}};
        }
    }
    for (size_t index = 0; index < after.count; index++) {
        ccrt_entry entry = after.items[index];
        const ccrt_value *old = ccrt_get(before, entry.key);
        bool is_unchanged = old && entry.value.type == CCRT_TEXT && strcmp(old->text, entry.value.text) == 0;
        // Of two entries with the same key, the later counts.
        bool is_repeated = ccrt_get(after, entry.key) != &after.items[index].value;
        if (!is_unchanged || is_repeated) *CCRT_APPEND(*edits) = (ccrt_guest_types_edit_t){set_kind, {.set_tag = to_label(entry)}};
    }
}

ccrt_guest_registry_list_edit_t ccrt_to_edits(const ccrt_message *before, const ccrt_message *after) {
    ccrt_guest_registry_list_edit_t edits = {0};
    if (strcmp(before->name, after->name) != 0) {
        *CCRT_APPEND(edits) = (ccrt_guest_types_edit_t){CCRT_GUEST_TYPES_EDIT_RENAME, {.rename = ccrt_to_string(after->name)}};
    }
    append_label_edits(before->tags, after->tags, CCRT_GUEST_TYPES_EDIT_SET_TAG, &edits);
    append_label_edits(before->meta, after->meta, CCRT_GUEST_TYPES_EDIT_SET_META, &edits);

    // Every change copies the entries, and ccrt_set puts its entry last.
    bool fields_have_changed = after->fields.items != before->fields.items;
    if (fields_have_changed && after->fields.count > 0) {
        ccrt_entry newest = after->fields.items[after->fields.count - 1];
        *CCRT_APPEND(edits) = (ccrt_guest_types_edit_t){CCRT_GUEST_TYPES_EDIT_SET_FIELD, {.set_field = to_field_type(newest)}};
    }
    return edits;
}
