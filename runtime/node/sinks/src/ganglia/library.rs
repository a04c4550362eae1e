//! Sends metrics through libganglia, in a child process of the agent.
//!
//! The library ends its process over a fault in `gmond.conf` or a host that doesn't resolve, so the
//! agent's own process mustn't load it.
//!
//! gmond is Ganglia's daemon, which receives the metrics.
#![expect(unsafe_code, reason = "calls a C library")]

use std::error::Error;
use std::ffi::{CString, c_char, c_int, c_uint, c_void};

use libloading::{Library, Symbol};
use serde::{Deserialize, Serialize};

use super::metric::GangliaMetric;

/// The binary's hidden command, which a `libganglia` sink runs as its child process.
pub const GANGLIA_COMMAND: &str = "send-to-ganglia";

const DEFAULT_CONFIG_PATH: &str = "/etc/ganglia/gmond.conf";

/// The slope of a metric that never changes.
const SLOPE_ZERO: c_uint = 0;
/// The slope of a metric that can rise and fall.
const SLOPE_BOTH: c_uint = 3;
/// The value of `dmax` with which gmond never deletes a metric.
const UNLIMITED_LIFETIME: c_uint = 0;

/// A pointer to one of the library's objects, which only the library follows.
type GangliaHandle = *mut c_void;

/// The signature of `Ganglia_metric_set`: the metric, then its name, value, type, unit, slope, `tmax` and `dmax`.
type GangliaMetricSetFn = unsafe extern "C" fn(
    GangliaHandle,
    *const c_char,
    *const c_char,
    *const c_char,
    *const c_char,
    c_uint,
    c_uint,
    c_uint,
) -> c_int;

/// The metrics that the child process should send, and the files to use for that. It is passed as JSON on stdin.
#[derive(Serialize, Deserialize)]
pub(super) struct LibgangliaRequest {
    /// The path of the library. An empty path stands for `libganglia.so`, or else `libganglia.so.0`.
    pub(super) library: String,
    /// The path of `gmond.conf`. `None` means the default.
    pub(super) config: Option<String>,
    pub(super) metrics: Vec<GangliaMetric>,
}

/// Sends the metrics that a `libganglia` sink has written to stdin. The binary calls this for [`GANGLIA_COMMAND`].
pub fn serve_ganglia() -> Result<(), Box<dyn Error>> {
    let request: LibgangliaRequest = serde_json::from_reader(std::io::stdin().lock())?;
    let library = load_library(&request.library).map_err(|error| error.source().unwrap_or(&error).to_string())?;
    let functions = LibgangliaFunctions::find(&library)?;

    let session = LibgangliaSession::open(functions, request.config.as_deref().unwrap_or(DEFAULT_CONFIG_PATH))?;
    for metric in &request.metrics {
        session.send(metric)?;
    }
    Ok(())
}

/// Loads the library at `path`, or under one of its usual names if `path` is empty.
fn load_library(path: &str) -> Result<Library, libloading::Error> {
    if path.is_empty() {
        return load_library("libganglia.so").or_else(|_| load_library("libganglia.so.0"));
    }
    // SAFETY: the operator names the library, and answers for the code that loading it runs.
    unsafe { Library::new(path) }
}

/// The functions of libganglia that sending needs.
struct LibgangliaFunctions<'a> {
    create_pool: Symbol<'a, unsafe extern "C" fn(GangliaHandle) -> GangliaHandle>,
    read_config: Symbol<'a, unsafe extern "C" fn(*const c_char, c_int) -> GangliaHandle>,
    open_channels: Symbol<'a, unsafe extern "C" fn(GangliaHandle, GangliaHandle) -> GangliaHandle>,
    create_metric: Symbol<'a, unsafe extern "C" fn(GangliaHandle) -> GangliaHandle>,
    set_metric: Symbol<'a, GangliaMetricSetFn>,
    add_metadata: Symbol<'a, unsafe extern "C" fn(GangliaHandle, *const c_char, *const c_char)>,
    send_metric: Symbol<'a, unsafe extern "C" fn(GangliaHandle, GangliaHandle) -> c_int>,
    destroy_metric: Symbol<'a, unsafe extern "C" fn(GangliaHandle)>,
}

impl<'a> LibgangliaFunctions<'a> {
    fn find(library: &'a Library) -> Result<Self, libloading::Error> {
        // SAFETY: the fields' signatures are those of ganglia.h, 3.1 to 3.7.
        unsafe {
            Ok(Self {
                create_pool: library.get(b"Ganglia_pool_create")?,
                read_config: library.get(b"Ganglia_gmond_config_create")?,
                open_channels: library.get(b"Ganglia_udp_send_channels_create")?,
                create_metric: library.get(b"Ganglia_metric_create")?,
                set_metric: library.get(b"Ganglia_metric_set")?,
                add_metadata: library.get(b"Ganglia_metadata_add")?,
                send_metric: library.get(b"Ganglia_metric_send")?,
                destroy_metric: library.get(b"Ganglia_metric_destroy")?,
            })
        }
    }
}

/// The loaded library with its sockets open, ready to send metrics. Its handles are never null, and are freed by the
/// end of the process.
struct LibgangliaSession<'a> {
    functions: LibgangliaFunctions<'a>,
    /// The memory pool from which the library allocates.
    pool: GangliaHandle,
    /// The sockets for each `udp_send_channel` of `gmond.conf`.
    channels: GangliaHandle,
}

impl<'a> LibgangliaSession<'a> {
    /// Reads `gmond.conf` from `config_path`, and opens the channels that it lists.
    fn open(functions: LibgangliaFunctions<'a>, config_path: &str) -> Result<Self, Box<dyn Error>> {
        // SAFETY: a pool needs no parent, each other handle is checked for null, and the path outlives its call.
        unsafe {
            let pool = non_null((functions.create_pool)(std::ptr::null_mut()), "it has no memory")?;

            let config_path = CString::new(config_path)?;
            let fall_back_to_defaults = 0;
            let config = (functions.read_config)(config_path.as_ptr(), fall_back_to_defaults);
            let config = non_null(config, "it can't read its configuration")?;

            let channels = (functions.open_channels)(pool, config);
            let channels = non_null(channels, "its configuration has no udp_send_channel")?;
            Ok(Self { functions, pool, channels })
        }
    }

    /// Sends `metric` on every channel.
    fn send(&self, metric: &GangliaMetric) -> Result<(), Box<dyn Error>> {
        let name = CString::new(metric.name.as_str())?;
        let value = CString::new(metric.value.as_str())?;
        let value_type = CString::new(metric.value_type.as_str())?;
        let unit = CString::new(metric.unit.as_str())?;
        let slope = if metric.is_constant { SLOPE_ZERO } else { SLOPE_BOTH };
        let metadata = [(c"GROUP", &metric.group), (c"CLUSTER", &metric.cluster), (c"DESC", &metric.description)];

        // SAFETY: no handle is null or used after it is destroyed. The library copies the texts, which outlive each call.
        unsafe {
            let handle = non_null((self.functions.create_metric)(self.pool), "it has no memory")?;
            let status = (self.functions.set_metric)(
                handle,
                name.as_ptr(),
                value.as_ptr(),
                value_type.as_ptr(),
                unit.as_ptr(),
                slope,
                metric.max_interval_seconds,
                UNLIMITED_LIFETIME,
            );
            if status != 0 {
                return Err(format!("it refuses the metric {}", metric.name).into());
            }

            for (key, text) in metadata {
                if !text.is_empty() {
                    let text = CString::new(text.as_str())?;
                    (self.functions.add_metadata)(handle, key.as_ptr(), text.as_ptr());
                }
            }

            let failed_channels = (self.functions.send_metric)(handle, self.channels);
            (self.functions.destroy_metric)(handle);
            if failed_channels != 0 {
                return Err(format!("it can't send to {failed_channels} of its channels").into());
            }
        }
        Ok(())
    }
}

/// Returns `handle`, or the error `reason` if the library has returned null.
fn non_null(handle: GangliaHandle, reason: &str) -> Result<GangliaHandle, String> {
    if handle.is_null() {
        return Err(reason.to_owned());
    }
    Ok(handle)
}
