//! Sends metrics through libganglia, in a process of its own: the library ends its process over a
//! fault in `gmond.conf` or a host that doesn't resolve.
#![expect(unsafe_code, reason = "calls a C library")]

use std::error::Error;
use std::ffi::{CString, c_char, c_int, c_uint, c_void};

use libloading::{Library, Symbol};
use serde::{Deserialize, Serialize};

use super::metric::Metric;

/// The hidden command of the binary that calls [`serve_ganglia`].
pub const GANGLIA_COMMAND: &str = "send-to-ganglia";

const SLOPE_ZERO: c_uint = 0;
const SLOPE_BOTH: c_uint = 3;

/// Each of the library's types is a pointer that only it follows.
type Handle = *mut c_void;
type Text = *const c_char;

#[derive(Serialize, Deserialize)]
pub(super) struct Request {
    pub(super) library: String,
    pub(super) config: Option<String>,
    pub(super) metrics: Vec<Metric>,
}

/// Sends the metrics that a `libganglia` sink has written to stdin.
pub fn serve_ganglia() -> Result<(), Box<dyn Error>> {
    let request: Request = serde_json::from_reader(std::io::stdin().lock())?;
    // SAFETY: the operator names the library, and answers for what loading it runs.
    let load = |path: &str| unsafe { Library::new(path) };
    let library = match request.library.as_str() {
        "" => load("libganglia.so").or_else(|_| load("libganglia.so.0")),
        path => load(path),
    };
    let library = library.map_err(|error| error.source().unwrap_or(&error).to_string())?;
    send(&library, request.config.as_deref().unwrap_or("/etc/ganglia/gmond.conf"), &request.metrics)
}

fn send(library: &Library, config: &str, metrics: &[Metric]) -> Result<(), Box<dyn Error>> {
    let present = |handle: Handle, fault: &str| if handle.is_null() { Err(fault.to_owned()) } else { Ok(handle) };
    // SAFETY: the signatures are those of ganglia.h, 3.1 to 3.7. No handle is null or used after it
    // is destroyed, and the library copies the texts, which outlive each call.
    unsafe {
        let create_pool: Symbol<unsafe extern "C" fn(Handle) -> Handle> = library.get(b"Ganglia_pool_create")?;
        let read_config: Symbol<unsafe extern "C" fn(Text, c_int) -> Handle> =
            library.get(b"Ganglia_gmond_config_create")?;
        let open_channels: Symbol<unsafe extern "C" fn(Handle, Handle) -> Handle> =
            library.get(b"Ganglia_udp_send_channels_create")?;
        let create: Symbol<unsafe extern "C" fn(Handle) -> Handle> = library.get(b"Ganglia_metric_create")?;
        let set: Symbol<unsafe extern "C" fn(Handle, Text, Text, Text, Text, c_uint, c_uint, c_uint) -> c_int> =
            library.get(b"Ganglia_metric_set")?;
        let add: Symbol<unsafe extern "C" fn(Handle, Text, Text)> = library.get(b"Ganglia_metadata_add")?;
        let send: Symbol<unsafe extern "C" fn(Handle, Handle) -> c_int> = library.get(b"Ganglia_metric_send")?;
        let destroy: Symbol<unsafe extern "C" fn(Handle)> = library.get(b"Ganglia_metric_destroy")?;

        let pool = present(create_pool(std::ptr::null_mut()), "it has no memory")?;
        let config = present(read_config(CString::new(config)?.as_ptr(), 0), "it can't read its configuration")?;
        let channels = present(open_channels(pool, config), "its configuration has no udp_send_channel")?;
        for metric in metrics {
            let [name, value, value_type, unit] =
                [&metric.name, &metric.value, &metric.value_type, &metric.unit].map(|text| CString::new(text.as_str()));
            let name = name?;
            let value = value?;
            let value_type = value_type?;
            let unit = unit?;
            let slope = if metric.is_constant { SLOPE_ZERO } else { SLOPE_BOTH };
            let handle = present(create(pool), "it has no memory")?;
            if set(
                handle,
                name.as_ptr(),
                value.as_ptr(),
                value_type.as_ptr(),
                unit.as_ptr(),
                slope,
                metric.max_seconds,
                0,
            ) != 0
            {
                return Err(format!("it refuses the metric {}", metric.name).into());
            }
            let extras = [(c"GROUP", &metric.group), (c"CLUSTER", &metric.cluster), (c"DESC", &metric.description)];
            for (key, text) in extras.into_iter().filter(|(_, text)| !text.is_empty()) {
                add(handle, key.as_ptr(), CString::new(text.as_str())?.as_ptr());
            }
            let failed_channels = send(handle, channels);
            destroy(handle);
            if failed_channels != 0 {
                return Err(format!("it can't send to {failed_channels} of its channels").into());
            }
        }
    }
    Ok(())
}
