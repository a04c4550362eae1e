// Manages scratch memory, and the lists that grow on the heap.
#include <stdarg.h>
#include <stdio.h>

#include "internal.h"

// One allocation from which scratch memory is handed out. The blocks form a list, newest first.
typedef struct scratch_block {
    struct scratch_block *previous;
    size_t used;
    size_t capacity;
    _Alignas(8) char bytes[];
} scratch_block;

enum {
    MIN_BLOCK_BYTES = 16 << 10,
    // The room in which ccrt_format tries first. A longer text is formatted twice.
    SHORT_TEXT_BYTES = 48,
};

static scratch_block *newest_block;

void *ccrt_abort_if_null(void *memory) {
    if (!memory) abort();
    return memory;
}

void *ccrt_scratch_uninitialized(size_t size) {
    // Rounding up keeps the next allocation aligned to 8 bytes.
    size = (size + 7) & ~(size_t)7;
    if (!newest_block || newest_block->capacity - newest_block->used < size) {
        size_t capacity = size > MIN_BLOCK_BYTES ? size : MIN_BLOCK_BYTES;
        scratch_block *added = ccrt_abort_if_null(malloc(sizeof(scratch_block) + capacity));
        *added = (scratch_block){newest_block, 0, capacity};
        newest_block = added;
    }
    char *memory = newest_block->bytes + newest_block->used;
    newest_block->used += size;
    return memory;
}

void *ccrt_scratch(size_t size) { return memset(ccrt_scratch_uninitialized(size), 0, size); }

// The oldest block is kept for the next call.
void ccrt_free_scratch(void) {
    while (newest_block && newest_block->previous) {
        scratch_block *previous = newest_block->previous;
        free(newest_block);
        newest_block = previous;
    }
    if (newest_block) newest_block->used = 0;
}

const char *ccrt_scratch_text(const uint8_t *bytes, size_t length) {
    char *text = ccrt_scratch(length + 1);
    return memcpy(text, bytes, length);
}

// Formats into `text`, which has SHORT_TEXT_BYTES, several times faster than vsnprintf. Returns false if the result
// doesn't fit, or if the format has any conversion but %s.
static bool format_strings(char *text, const char *format, va_list arguments) {
    const char *limit = text + SHORT_TEXT_BYTES;
    while (*format && text < limit) {
        if (*format != '%') {
            *text++ = *format++;
            continue;
        }
        const char *argument = format[1] == 's' ? va_arg(arguments, const char *) : NULL;
        if (!argument) return false;
        while (*argument && text < limit) *text++ = *argument++;
        format += 2;
    }
    if (text == limit) return false;
    *text = 0;
    return true;
}

const char *ccrt_format(const char *format, ...) {
    char *text = ccrt_scratch_uninitialized(SHORT_TEXT_BYTES);
    va_list arguments;
    va_start(arguments, format);
    bool is_done = format_strings(text, format, arguments);
    va_end(arguments);

    size_t size = SHORT_TEXT_BYTES;
    while (!is_done) {
        va_start(arguments, format);
        int length = vsnprintf(text, size, format, arguments);
        va_end(arguments);
        if (length < 0) return "";
        is_done = (size_t)length < size;
        if (!is_done) {
            size = (size_t)length + 1;
            text = ccrt_scratch_uninitialized(size);
        }
    }
    return text;
}

// A list stores no capacity: its capacity is its length, rounded up to a power of two.
void *ccrt_append(void *pointer, size_t *length, size_t item_size) {
    char *items;
    memcpy(&items, pointer, sizeof items);

    bool is_full = (*length & (*length - 1)) == 0;
    if (is_full) {
        items = ccrt_abort_if_null(*length ? realloc(items, 2 * *length * item_size) : malloc(item_size));
        memcpy(pointer, &items, sizeof items);
    }

    char *item = items + *length * item_size;
    *length += 1;
    return memset(item, 0, item_size);
}
