// Wraps the host's most used capabilities in functions that take and return C strings.
#include "internal.h"

// The error of the last call to the host.
static ccrt_guest_capability_error_t last_error;

// Frees the last error, and returns the place where the next call leaves its own.
static ccrt_guest_capability_error_t *reset_error(void) {
    wit_string_free(&last_error.message);
    return &last_error;
}

void ccrt_count(const char *counter, uint64_t amount) {
    wit_string_t name = ccrt_borrow_string(counter);
    ccrt_guest_log_count(&name, amount);
}

const char *ccrt_error(void) { return ccrt_scratch_text(last_error.message.ptr, last_error.message.len); }

const char *ccrt_read(const char *path) {
    wit_string_t name = ccrt_borrow_string(path);
    wit_list_u8_t content;
    if (!ccrt_guest_files_read(&name, &content, reset_error())) return NULL;
    const char *text = ccrt_scratch_text(content.ptr, content.len);
    wit_list_u8_free(&content);
    return text;
}

const char **ccrt_list_folder(const char *path) {
    wit_string_t name = ccrt_borrow_string(path);
    wit_list_string_t listed;
    if (!ccrt_guest_files_list_folder(&name, &listed, reset_error())) return NULL;
    return ccrt_take_strings(&listed);
}

const char *ccrt_run(const char *command, int *exit_code) {
    wit_string_t name = ccrt_borrow_string(command);
    ccrt_guest_commands_finished_t finished;
    if (!ccrt_guest_commands_run(&name, &finished, reset_error())) return NULL;
    const char *text = ccrt_scratch_text(finished.output.ptr, finished.output.len);
    *exit_code = finished.exit_code;
    wit_list_u8_free(&finished.output);
    wit_string_free(&finished.errors);
    return text;
}

const char *ccrt_fetch(const char *url, int *status) {
    ccrt_guest_http_request_t request = {.method = ccrt_borrow_string("GET"), .url = ccrt_borrow_string(url)};
    ccrt_guest_http_response_t response;
    if (!ccrt_guest_http_send(&request, &response, reset_error())) return NULL;
    const char *text = ccrt_scratch_text(response.body.ptr, response.body.len);
    *status = response.status;
    ccrt_guest_http_list_header_free(&response.headers);
    wit_list_u8_free(&response.body);
    return text;
}

bool ccrt_probe(const char *host, uint16_t port, uint32_t timeout_ms) {
    wit_string_t name = ccrt_borrow_string(host);
    return ccrt_guest_tcp_probe(&name, port, &timeout_ms, reset_error());
}
