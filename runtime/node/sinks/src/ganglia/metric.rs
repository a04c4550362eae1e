//! What Ganglia is told about a message.

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Message, Number, Series, ValueRef, ValueType};
use serde::{Deserialize, Serialize};

/// The text of one metric, at most. With its framing and the host's name it must fit a datagram.
const MAX_TEXT_BYTES: usize = 1000;

/// The metrics that Ganglia's web pages know, as gmond defines them: group, type, unit, and names
/// with the longest time between two values, in seconds.
type Family = (&'static str, &'static str, &'static str, &'static [(&'static str, u32)]);

#[rustfmt::skip]
const STANDARD: [Family; 14] = [
    ("cpu", "float", "%", &[
        ("cpu_aidle", 90), ("cpu_gnice", 90), ("cpu_guest", 90), ("cpu_idle", 3800), ("cpu_intr", 90), ("cpu_nice", 90),
        ("cpu_sintr", 90), ("cpu_steal", 90), ("cpu_system", 90), ("cpu_user", 90), ("cpu_wio", 90),
    ]),
    ("cpu", "uint32", "CPUs", &[("cpu_num", 1200)]),
    ("cpu", "uint32", "MHz", &[("cpu_speed", 1200)]),
    ("disk", "double", "GB", &[("disk_free", 180), ("disk_total", 1200)]),
    ("disk", "float", "%", &[("part_max_used", 180)]),
    ("load", "float", "", &[("load_fifteen", 950), ("load_five", 325), ("load_one", 70)]),
    ("memory", "float", "KB", &[
        ("mem_buffers", 180), ("mem_cached", 180), ("mem_free", 180), ("mem_shared", 180), ("mem_slab", 180),
        ("mem_sreclaimable", 180), ("mem_total", 1200), ("swap_free", 180), ("swap_total", 1200),
    ]),
    ("network", "float", "bytes/sec", &[("bytes_in", 300), ("bytes_out", 300)]),
    ("network", "float", "packets/sec", &[("pkts_in", 300), ("pkts_out", 300)]),
    ("process", "uint32", "", &[("proc_run", 950), ("proc_total", 950)]),
    ("system", "string", "", &[("machine_type", 1200), ("os_name", 1200), ("os_release", 1200)]),
    ("system", "uint32", "", &[("mtu", 1200)]),
    ("system", "uint32", "s", &[("boottime", 1200)]),
    ("system", "uint32", "s", &[("sys_clock", 1200)]),
];

/// Those of them whose slope is zero.
const CONSTANT: [&str; 9] = [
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

/// An empty text is left out.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Metric {
    pub(super) name: String,
    pub(super) value: String,
    pub(super) value_type: String,
    pub(super) unit: String,
    pub(super) is_constant: bool,
    pub(super) max_seconds: u32,
    pub(super) group: String,
    pub(super) cluster: String,
    pub(super) description: String,
}

pub(super) struct Naming {
    cluster: String,
    has_group: bool,
    has_unit: bool,
    has_type_in_name: bool,
    has_description: bool,
}

/// gmond copies text into its XML as it is.
fn harmless(text: &str) -> String {
    text.replace(|c: char| c.is_control() || "\"<>&".contains(c), "_")
}

impl Naming {
    pub(super) fn read(options: &mut ObjectReader<'_>, has_unit: bool) -> Result<Self, ConfigError> {
        Ok(Self {
            cluster: options.or_default("cluster_name")?,
            has_group: options.or_default("add_ganglia_group")?,
            has_unit: options.optional("add_units")?.unwrap_or(has_unit),
            has_type_in_name: options.or_default("add_type_to_name")?,
            has_description: options.or_default("add_tags_as_desc")?,
        })
    }

    /// All but the value.
    pub(super) fn metric(&self, series: &Series) -> Metric {
        let name = match series.meta_value("oldname").unwrap_or(series.name()) {
            "cpu_iowait" => "cpu_wio",
            name @ ("net_bytes_in" | "net_bytes_out" | "net_pkts_in" | "net_pkts_out") => &name["net_".len()..],
            name => name,
        };
        let value_type = match series.fields().find(|field| field.0 == "value").map(|field| field.1) {
            Some(ValueType::Int) => "int32",
            Some(ValueType::Uint | ValueType::Bool) => "uint32",
            Some(ValueType::Text) => "string",
            _ => "double",
        };
        let standard = STANDARD.iter().find_map(|&(group, standard_type, unit, names)| {
            let fits = value_type != "string" || standard_type == "string";
            names.iter().find(|known| fits && known.0 == name).map(|known| (group, standard_type, unit, known.1))
        });
        let label = |key| series.meta_value(key).or(series.tag(key)).unwrap_or_default();
        let (group, value_type, unit, max_seconds) =
            standard.unwrap_or((label("group"), value_type, label("unit"), 300));
        let tags = series.tags().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(",");
        let text_if = |is_wanted, text: &str| if is_wanted { harmless(text) } else { String::new() };
        Metric {
            name: harmless(&if self.has_type_in_name { name_with_type(series) } else { name.to_owned() }),
            value: String::new(),
            value_type: value_type.into(),
            unit: text_if(self.has_unit, unit),
            is_constant: CONSTANT.contains(&name),
            max_seconds,
            group: text_if(self.has_group, group),
            cluster: harmless(&self.cluster),
            description: text_if(self.has_description, &tags),
        }
    }
}

fn name_with_type(series: &Series) -> String {
    let name = series.name();
    match (series.tag("type").zip(series.tag("type-id")), series.tag("device")) {
        (Some((kind, id)), _) if name.contains(kind) => name.replace(kind, &format!("{kind}{id}")),
        (Some((kind, id)), _) => format!("{kind}{id}_{name}"),
        (None, Some(device)) => format!("{name}_{device}"),
        (None, None) => name.to_owned(),
    }
}

impl Metric {
    pub(super) fn with_value_of(&self, message: &Message) -> Option<Self> {
        let value = match message.fields().find(|field| field.0 == "value")?.1 {
            ValueRef::Number(Number::Float(value)) if self.value_type != "uint32" => value.to_string(),
            ValueRef::Number(number) => number.to_i128().to_string(),
            ValueRef::Text(text) => harmless(text),
        };
        let texts = [&self.name, &self.name, &value, &self.unit, &self.group, &self.cluster, &self.description];
        let fits = texts.iter().map(|text| text.len()).sum::<usize>() <= MAX_TEXT_BYTES;
        fits.then(|| Self { value, ..self.clone() })
    }

    /// Each text is joined to its flag, so that none can be taken for a flag.
    pub(super) fn arguments(&self) -> impl Iterator<Item = String> {
        let slope = if self.is_constant { "zero" } else { "both" };
        let required = [("name", &*self.name), ("value", &self.value), ("type", &self.value_type), ("slope", slope)];
        let optional =
            [("units", &*self.unit), ("group", &self.group), ("cluster", &self.cluster), ("desc", &self.description)];
        let texts = required.into_iter().chain(optional.into_iter().filter(|(_, text)| !text.is_empty()));
        texts.map(|(flag, text)| format!("--{flag}={text}")).chain([format!("--tmax={}", self.max_seconds)])
    }
}
