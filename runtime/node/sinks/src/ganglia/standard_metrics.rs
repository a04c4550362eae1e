//! Lists the metrics that Ganglia's web pages know, as gmond (Ganglia's daemon) defines them.

/// The properties of a metric that Ganglia is told along with its value.
#[derive(Clone, Copy)]
pub(super) struct GangliaMetricDefinition<'a> {
    pub(super) group: &'a str,
    /// Ganglia's name for the type of the value, such as `uint32`.
    pub(super) value_type: &'a str,
    pub(super) unit: &'a str,
    /// The longest time between two values, which Ganglia calls `tmax`.
    pub(super) max_interval_seconds: u32,
}

/// One row of [`STANDARD_METRICS`]: those of Ganglia's standard metrics that have the same group, type and unit.
struct GangliaMetricFamily {
    group: &'static str,
    value_type: &'static str,
    unit: &'static str,
    /// The name of each metric, with the longest time between two of its values in seconds.
    metrics: &'static [(&'static str, u32)],
}

#[rustfmt::skip]
const STANDARD_METRICS: [GangliaMetricFamily; 13] = [
    GangliaMetricFamily { group: "cpu", value_type: "float", unit: "%", metrics: &[
        ("cpu_aidle", 90), ("cpu_gnice", 90), ("cpu_guest", 90), ("cpu_idle", 3800), ("cpu_intr", 90), ("cpu_nice", 90),
        ("cpu_sintr", 90), ("cpu_steal", 90), ("cpu_system", 90), ("cpu_user", 90), ("cpu_wio", 90),
    ] },
    GangliaMetricFamily { group: "cpu", value_type: "uint32", unit: "CPUs", metrics: &[("cpu_num", 1200)] },
    GangliaMetricFamily { group: "cpu", value_type: "uint32", unit: "MHz", metrics: &[("cpu_speed", 1200)] },
    GangliaMetricFamily { group: "disk", value_type: "double", unit: "GB", metrics: &[
        ("disk_free", 180), ("disk_total", 1200),
    ] },
    GangliaMetricFamily { group: "disk", value_type: "float", unit: "%", metrics: &[("part_max_used", 180)] },
    GangliaMetricFamily { group: "load", value_type: "float", unit: "", metrics: &[
        ("load_fifteen", 950), ("load_five", 325), ("load_one", 70),
    ] },
    GangliaMetricFamily { group: "memory", value_type: "float", unit: "KB", metrics: &[
        ("mem_buffers", 180), ("mem_cached", 180), ("mem_free", 180), ("mem_shared", 180), ("mem_slab", 180),
        ("mem_sreclaimable", 180), ("mem_total", 1200), ("swap_free", 180), ("swap_total", 1200),
    ] },
    GangliaMetricFamily { group: "network", value_type: "float", unit: "bytes/sec", metrics: &[
        ("bytes_in", 300), ("bytes_out", 300),
    ] },
    GangliaMetricFamily { group: "network", value_type: "float", unit: "packets/sec", metrics: &[
        ("pkts_in", 300), ("pkts_out", 300),
    ] },
    GangliaMetricFamily { group: "process", value_type: "uint32", unit: "", metrics: &[
        ("proc_run", 950), ("proc_total", 950),
    ] },
    GangliaMetricFamily { group: "system", value_type: "string", unit: "", metrics: &[
        ("machine_type", 1200), ("os_name", 1200), ("os_release", 1200),
    ] },
    GangliaMetricFamily { group: "system", value_type: "uint32", unit: "", metrics: &[("mtu", 1200)] },
    GangliaMetricFamily { group: "system", value_type: "uint32", unit: "s", metrics: &[
        ("boottime", 1200), ("sys_clock", 1200),
    ] },
];

/// The standard metrics whose value doesn't change. Ganglia says that their slope is zero.
pub(super) const CONSTANT_METRICS: [&str; 9] = [
    "boottime",
    "cpu_num",
    "cpu_speed",
    "machine_type",
    "mem_total",
    "os_name",
    "os_release",
    "swap_total",
    "sys_clock",
];

/// Returns gmond's definition of the metric `name`, or `None` if that isn't a standard metric.
pub(super) fn standard_definition(name: &str) -> Option<GangliaMetricDefinition<'static>> {
    for &GangliaMetricFamily { group, value_type, unit, metrics } in &STANDARD_METRICS {
        for &(standard_name, max_interval_seconds) in metrics {
            if standard_name == name {
                return Some(GangliaMetricDefinition { group, value_type, unit, max_interval_seconds });
            }
        }
    }
    None
}
