// Reads and publishes tables, with C strings.
#include "internal.h"

// Fails the current call with the host's reason, and frees that reason.
static void fail_with(ccrt_guest_tables_error_t *error) {
    ccrt_fail(ccrt_scratch_text(error->message.ptr, error->message.len));
    wit_string_free(&error->message);
}

const ccrt_row *ccrt_table_get(const char *table, const char *key) {
    wit_string_t table_name = ccrt_borrow_string(table);
    wit_string_t row_key = ccrt_borrow_string(key);
    ccrt_guest_tables_option_list_label_t found;
    ccrt_guest_tables_error_t error;
    if (!ccrt_guest_tables_get(&table_name, &row_key, &found, &error)) {
        fail_with(&error);
        return NULL;
    }
    if (!found.is_some) return NULL;

    ccrt_guest_types_list_label_t cells = {found.val.ptr, found.val.len};
    ccrt_row *row = ccrt_scratch(sizeof *row);
    *row = (ccrt_row){key, ccrt_from_labels(cells)};
    ccrt_guest_types_list_label_free(&cells);
    return row;
}

const ccrt_row *ccrt_job(const char *type, const char *type_id) {
    bool has_id = *type_id && strcmp(type, "node") != 0;
    return ccrt_table_get("jobs", has_id ? ccrt_format("%s/%s", type, type_id) : type);
}

// Calls a function of the host that lists names from a table. After a failure the list is empty.
static const char **list_names(bool (*list)(wit_string_t *, wit_list_string_t *, ccrt_guest_tables_error_t *), const char *table) {
    wit_string_t table_name = ccrt_borrow_string(table);
    wit_list_string_t names = {0};
    ccrt_guest_tables_error_t error;
    if (!list(&table_name, &names, &error)) fail_with(&error);
    return ccrt_take_strings(&names);
}

const char **ccrt_table_keys(const char *table) { return list_names(ccrt_guest_tables_keys, table); }

const char **ccrt_table_column_names(const char *table) { return list_names(ccrt_guest_tables_column_names, table); }

void ccrt_table_publish(const char *table, const ccrt_row *rows, size_t count) {
    ccrt_guest_tables_list_row_t converted = {0};
    for (size_t index = 0; index < count; index++) {
        ccrt_guest_types_list_label_t cells = ccrt_to_labels(rows[index].cells);
        *CCRT_APPEND(converted) = (ccrt_guest_tables_row_t){ccrt_to_string(rows[index].key), {cells.ptr, cells.len}};
    }
    wit_string_t table_name = ccrt_borrow_string(table);
    ccrt_guest_tables_error_t error;
    if (!ccrt_guest_tables_publish(&table_name, &converted, &error)) fail_with(&error);
    ccrt_guest_tables_list_row_free(&converted);
}
