// Starting, and the values at the top of the configuration. The host sends strict JSON without blanks.
#include "internal.h"

static const char *config;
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
    config = strndup((const char *)json->ptr, json->len);
    wit_string_free(json);
    guest_start(config);
    ccrt_free_scratch();
    *warnings = (exports_ccrt_guest_lifecycle_list_problem_t){0};
    *problem = refusal;
    return !refused;
}

// Copies the string whose opening quote is at `*at`, and moves `*at` to its closing one.
static const char *unquote(const char **at) {
    const char *end = *at + 1;
    while (*end != '"') end += *end == '\\' ? 2 : 1;
    char *text = ccrt_scratch((size_t)(end - *at)), *next = text;
    while (++*at < end) {
        static const char letters[] = "bfnrt", meanings[] = "\b\f\n\r\t";
        if (**at != '\\') {
            *next++ = **at;
        } else if (*++*at == 'u') {
            // The host writes only control characters this way.
            *next++ = (char)strtol(ccrt_format("%.4s", *at + 1), NULL, 16);
            *at += 4;
        } else {
            const char *letter = strchr(letters, **at);
            *next++ = letter ? meanings[letter - letters] : **at;
        }
    }
    return text;
}

// Where the value of `key` starts, unless it is missing or null.
static const char *find(const char *key) {
    int depth = 0;
    for (const char *at = config; *at; at++) {
        depth += (*at == '{' || *at == '[') - (*at == '}' || *at == ']');
        if (*at == '"' && strcmp(unquote(&at), key) == 0 && depth == 1 && at[1] == ':') return at[2] == 'n' ? NULL : at + 2;
    }
    return NULL;
}

double ccrt_config_number(const char *key, double otherwise) {
    const char *value = find(key);
    if (!value) return otherwise;
    char *end;
    double number = strtod(value, &end);
    if (end == value) ccrt_refuse(key, "expected a number");
    return number;
}

const char *ccrt_config_text(const char *key, const char *otherwise) {
    const char *value = find(key);
    if (value && *value != '"') ccrt_refuse(key, "expected a string");
    return value && *value == '"' ? strdup(unquote(&value)) : otherwise;
}
