// Tags the metrics whose value is above a limit, and drops those named `debug`.
#include <string.h>

#include "ccrt.h"

static double limit;

void guest_start(const char *config) { limit = ccrt_config_number("limit", 90); }

ccrt_decision guest_message(ccrt_message *message) {
    if (strcmp(message->name, "debug") == 0) return CCRT_DROP;
    if (ccrt_number(ccrt_get(message->fields, "value")) > limit) {
        ccrt_set(&message->tags, "hot", ccrt_text("yes"));
        ccrt_emit(message);
        return CCRT_CHANGE;
    }
    return CCRT_KEEP;
}
