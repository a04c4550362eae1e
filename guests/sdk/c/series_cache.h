// Declares the cache that keeps the text of numeric series, and the ids of the series that results have made of them.
// Guests don't include this file.
#ifndef CCRT_SERIES_CACHE_H
#define CCRT_SERIES_CACHE_H

#include "internal.h"

// Says whether the cache may exceed its largest size so far.
void ccrt_cache_allow_growth(bool is_allowed);

// Loads the series with these `count` ids, each of four bytes, into the CPU's cache. In this tight loop the cache misses
// overlap, whereas handling the rows would wait for each in turn.
void ccrt_cache_prefetch(const uint8_t *ids, size_t count);

// Makes `message` the message for a sample of a numeric series, which becomes the current series of the cache. All of
// the message is in scratch memory, so nothing that the guest does to it reaches a later message.
void ccrt_cache_make_message(uint32_t id, uint64_t bits, int64_t time, ccrt_message *message);

// Finds the id for a result of the current series, and derives it if the result is of a new kind. The result must have
// one field, which isn't text. Returns false if it can't have an id.
bool ccrt_cache_find_id(const ccrt_message *result, uint32_t *id);

// Forgets a series and its derived ids, if they were kept.
void ccrt_cache_forget(uint32_t id);

#endif
