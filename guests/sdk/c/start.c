// Starts the guest, and reads the values at the top of its configuration. The host sends strict JSON
// without blanks, so the reader here checks no syntax.
#include "internal.h"

// The configuration, which lasts as long as the guest.
static const char *config_json;
// The problem from the first call of ccrt_refuse. It is valid only if `refused` is set.
static exports_ccrt_guest_lifecycle_problem_t refusal;
static bool refused;

__attribute__((weak)) void guest_start(const char *json) {}

void ccrt_refuse(const char *key, const char *reason) {
    if (refused) return;
    refused = true;
    refusal.message = ccrt_to_string(reason);
    if (key) *CCRT_APPEND(refusal.path) = ccrt_to_string(key);
}

bool exports_ccrt_guest_lifecycle_start(wit_string_t *json, exports_ccrt_guest_lifecycle_list_problem_t *warnings,
                                        exports_ccrt_guest_lifecycle_problem_t *problem) {
    config_json = strndup((const char *)json->ptr, json->len);
    wit_string_free(json);
    guest_start(config_json);
    ccrt_check_plan_functions();
    ccrt_free_scratch();
    *warnings = (exports_ccrt_guest_lifecycle_list_problem_t){0};
    *problem = refusal;
    return !refused;
}

// Returns the character that a backslash and `letter` stand for in JSON.
static char unescape(char letter) {
    switch (letter) {
    case 'b': return '\b';
    case 'f': return '\f';
    case 'n': return '\n';
    case 'r': return '\r';
    case 't': return '\t';
    default: return letter;
    }
}

// Decodes the JSON string whose opening quote is at `*position` into scratch memory, and moves
// `*position` to the closing quote.
static const char *read_string(const char **position) {
    const char *start = *position + 1;
    const char *end = start;
    while (*end != '"') end += *end == '\\' ? 2 : 1;
    *position = end;

    char *text = ccrt_scratch((size_t)(end - start) + 1);
    size_t length = 0;
    const char *next = start;
    while (next < end) {
        if (next[0] != '\\') {
            text[length++] = next[0];
            next += 1;
        } else if (next[1] == 'u') {
            // The host writes only control characters this way, so the code fits one byte.
            text[length++] = (char)strtol(ccrt_format("%.4s", next + 2), NULL, 16);
            next += 6;
        } else {
            text[length++] = unescape(next[1]);
            next += 2;
        }
    }
    return text;
}

// Returns the start of the value under `key` at the top of the configuration, or NULL if the value is
// missing or null.
static const char *find_value(const char *key) {
    int depth = 0;
    for (const char *position = config_json; *position; position++) {
        if (*position == '{' || *position == '[') {
            depth++;
        } else if (*position == '}' || *position == ']') {
            depth--;
        } else if (*position == '"') {
            const char *text = read_string(&position);
            bool is_top_level_key = depth == 1 && position[1] == ':';
            if (is_top_level_key && strcmp(text, key) == 0) {
                const char *value = position + 2;
                bool is_null = *value == 'n';
                return is_null ? NULL : value;
            }
        }
    }
    return NULL;
}

double ccrt_config_number(const char *key, double otherwise) {
    const char *value = find_value(key);
    if (!value) return otherwise;
    char *end;
    double number = strtod(value, &end);
    if (end == value) ccrt_refuse(key, "expected a number");
    return number;
}

const char *ccrt_config_text(const char *key, const char *otherwise) {
    const char *value = find_value(key);
    if (!value) return otherwise;
    if (*value != '"') {
        ccrt_refuse(key, "expected a string");
        return otherwise;
    }
    return strdup(read_string(&value));
}
