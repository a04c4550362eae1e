// Reports the node's uptime. It needs the grant {"files": ["/proc/uptime"]}.
#include <stdlib.h>

#include "ccrt.h"

void guest_collect(int64_t time) {
    const char *text = ccrt_read("/proc/uptime");
    if (!text) {
        ccrt_fail(ccrt_error());
        return;
    }
    ccrt_message uptime = ccrt_metric("uptime", ccrt_float(strtod(text, NULL)), time);
    ccrt_set(&uptime.tags, "type", ccrt_text("node"));
    ccrt_set(&uptime.meta, "unit", ccrt_text("s"));
    ccrt_emit(&uptime);
}
