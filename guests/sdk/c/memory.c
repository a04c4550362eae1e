// Scratch memory, and lists that grow.
#include <stdarg.h>
#include <stdio.h>

#include "internal.h"

typedef struct block {
    struct block *previous;
    size_t used, size;
    _Alignas(8) char bytes[];
} block;

enum { BLOCK_BYTES = 16 << 10 };

static block *newest;

static void *checked(void *memory) {
    if (!memory) abort();
    return memory;
}

void *ccrt_scratch(size_t size) {
    size = (size + 7) & ~(size_t)7;
    if (!newest || newest->size - newest->used < size) {
        size_t room = size > BLOCK_BYTES ? size : BLOCK_BYTES;
        block *added = checked(malloc(sizeof(block) + room));
        *added = (block){newest, 0, room};
        newest = added;
    }
    newest->used += size;
    return memset(newest->bytes + newest->used - size, 0, size);
}

void ccrt_free_scratch(void) {
    while (newest && newest->previous) {
        block *previous = newest->previous;
        free(newest);
        newest = previous;
    }
    if (newest) newest->used = 0;
}

const char *ccrt_scratch_text(const uint8_t *bytes, size_t length) { return memcpy(ccrt_scratch(length + 1), bytes, length); }

const char *ccrt_format(const char *format, ...) {
    va_list arguments, again;
    va_start(arguments, format);
    va_copy(again, arguments);
    size_t size = (size_t)vsnprintf(NULL, 0, format, arguments) + 1;
    char *text = ccrt_scratch(size);
    vsnprintf(text, size, format, again);
    va_end(again);
    va_end(arguments);
    return text;
}

// The capacity is the length, rounded up to a power of two.
void *ccrt_append(void *pointer, size_t *length, size_t item_size) {
    char *items;
    memcpy(&items, pointer, sizeof items);
    if ((*length & (*length - 1)) == 0) {
        items = checked(*length ? realloc(items, 2 * *length * item_size) : malloc(item_size));
        memcpy(pointer, &items, sizeof items);
    }
    return memset(items + (*length)++ * item_size, 0, item_size);
}
