/* Functions that the mocks of vendors' libraries share. A test controls a mock through files in the folder ROOT. */
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Returns the number in the file `name`, or `fallback` if there is no such file or number. */
static inline long long setting(const char *name, long long fallback) {
    char path[4096];
    snprintf(path, sizeof path, "%s%s", ROOT, name);
    FILE *file = fopen(path, "r");
    if (!file) return fallback;
    long long value;
    int found = fscanf(file, "%lld", &value);
    fclose(file);
    return found == 1 ? value : fallback;
}

/* Records a call for the test, as a line in the file `calls`. */
static inline void note(const char *format, ...) {
    FILE *file = fopen(ROOT "calls", "a");
    if (!file) return;
    va_list arguments;
    va_start(arguments, format);
    vfprintf(file, format, arguments);
    va_end(arguments);
    fputc('\n', file);
    fclose(file);
}
