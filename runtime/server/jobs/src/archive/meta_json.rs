//! Edits a job's `meta.json` field by field, and brings an older one to format 3.
//!
//! Format 3 is the current version of ClusterCockpit's job archive. A job's *footprint* is one statistic for each of a
//! few metrics, by which jobs are sorted and filtered.

use std::collections::BTreeMap;

use ccrt_database::{Result, ServiceError, json};
use serde_json::value::{RawValue, to_raw_value};

use crate::model::JobSharing;

/// The fields of older formats whose place the footprint has taken.
const OBSOLETE_FIELDS: [&str; 8] = [
    "mem_used_max",
    "flops_any_avg",
    "mem_bw_avg",
    "load_avg",
    "net_bw_avg",
    "net_data_vol_total",
    "file_bw_avg",
    "file_data_vol_total",
];

/// Splits a `meta.json` into its top-level fields. The values stay text, so that they are written back exactly.
pub(super) fn parse_fields(meta_json: &[u8]) -> Result<BTreeMap<String, Box<RawValue>>> {
    serde_json::from_slice(json::strip_byte_order_mark(meta_json))
        .map_err(|error| ServiceError::invalid("this isn't a JSON object", error))
}

/// Returns the content in format 3, or `None` if it has that format already.
pub(super) fn migrate(meta_json: &[u8]) -> Result<Option<Vec<u8>>> {
    let mut fields = parse_fields(meta_json)?;
    let original_keys: Vec<String> = fields.keys().cloned().collect();

    let start_time = match fields.get("startTime") {
        Some(time) if time.get().parse::<i64>().is_ok() => time.clone(),
        _ => return Err(ServiceError::invalid("startTime", "expected seconds since 1970")),
    };

    let exclusive = fields.remove("exclusive");
    if !fields.contains_key("shared") {
        let shared = match exclusive {
            Some(number) => parse_exclusive(&number)?,
            None => JobSharing::None,
        };
        fields.insert("shared".into(), to_raw_value(&shared)?);
    }
    fields.entry("submitTime".into()).or_insert(start_time);
    fields.entry("energy".into()).or_insert(to_raw_value(&0.0)?);
    fields.entry("requestedMemory".into()).or_insert(to_raw_value(&0)?);
    fields.retain(|key, _| !OBSOLETE_FIELDS.contains(&key.as_str()));

    // The migration only adds and removes fields, so equal keys mean that nothing has changed.
    if fields.keys().eq(&original_keys) {
        return Ok(None);
    }
    Ok(Some(serde_json::to_vec_pretty(&fields)?))
}

/// Converts the older field `exclusive`, whose number may be written like `1.0`.
fn parse_exclusive(value: &RawValue) -> Result<JobSharing> {
    if let Ok(number) = serde_json::from_str::<f64>(value.get())
        && number.fract() == 0.0
        && let Some(shared) = JobSharing::from_exclusive(number as i64)
    {
        return Ok(shared);
    }
    Err(ServiceError::invalid("exclusive", "expected 0, 1 or 2"))
}
