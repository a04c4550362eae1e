//! The sinks for Prometheus, and the names that both give to metrics and labels.

mod endpoint;
mod remote_write;

use std::collections::BTreeMap;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Message, Series, ValueRef};

use crate::transport::{Decoder, Parcel, RefusedMessages};
pub(crate) use endpoint::configure as configure_endpoint;
pub(crate) use remote_write::configure as configure_remote_write;

/// Sorted by name.
type Labels = BTreeMap<String, String>;

/// Turns messages into samples, one for each numeric field, and keeps a `T` for each of those.
struct Samples<T> {
    decoder: Decoder<Vec<T>>,
    group_as_namespace: bool,
}

impl<T> Samples<T> {
    fn read(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        Ok(Self { decoder: Decoder::read(options)?, group_as_namespace: options.or_default("group_as_namespace")? })
    }

    /// `take` gets the value and the time, and says whether it had room.
    fn decode(
        &mut self,
        parcel: &Parcel,
        prepare: impl Fn(String, &Labels) -> T,
        mut take: impl FnMut(&T, f64, i64) -> bool,
    ) -> RefusedMessages {
        let prepare = |series: &Series| {
            let group = series.meta_value("group").filter(|_| self.group_as_namespace).map(str::to_lowercase);
            let name = |field| {
                let parts = [group.as_deref(), Some(series.name()), Some(field).filter(|&field| field != "value")];
                legal(&parts.into_iter().flatten().collect::<Vec<_>>().join("_"), ":")
            };
            let labels = labels(series);
            series.fields().map(|(field, _)| prepare(name(field), &labels)).collect()
        };
        let take = |fields: &Vec<T>, message: &Message| {
            let taken = fields.iter().zip(message.values()).filter(|(field, value)| match value {
                ValueRef::Number(number) => take(field, number.to_f64(), message.time),
                ValueRef::Text(_) => false,
            });
            taken.count() > 0
        };
        RefusedMessages::because(
            self.decoder.decode(parcel, prepare, take),
            "Prometheus takes only numbers, of so many series",
        )
    }
}

/// Every tag, and the labels that the reference has: `device`, and such as `socket="1"`.
fn labels(series: &Series) -> Labels {
    let implied =
        [series.tag("type").zip(series.tag("type-id")), series.meta_value("device").map(|device| ("device", device))];
    let name = |key| match legal(key, "") {
        // Those are Prometheus's own, such as `__name__`.
        name if name.starts_with("__") => format!("tag{name}"),
        name => name,
    };
    implied.into_iter().flatten().chain(series.tags()).map(|(key, value)| (name(key), value.to_owned())).collect()
}

fn legal(name: &str, also_allowed: &str) -> String {
    let name = name.replace(|c: char| !c.is_ascii_alphanumeric() && !also_allowed.contains(c), "_");
    if name.starts_with(|c: char| c.is_ascii_digit()) { format!("_{name}") } else { name }
}
