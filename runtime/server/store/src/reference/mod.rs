//! cc-metric-store's checkpoints: `CLUSTER/HOST/` with `FROM.bin`, `FROM.json` and `current.wal`.

mod binary;
mod export;
mod import;
mod ledger;
mod outline;

pub(crate) use export::{export, mirror_as_json};
pub(crate) use import::{Reading, import};
pub(crate) use ledger::Ledger;

const WAL_FILE: &str = "current.wal";

/// The number with the fewest digits that rounds to `value`, which is most likely what was sent.
pub(crate) fn widen(value: f32) -> f64 {
    if value.fract() == 0.0 || !value.is_finite() {
        return value.into();
    }
    ryu::Buffer::new().format_finite(value).parse().unwrap_or(value.into())
}

/// The nearest number that the reference's binary files can hold. NaN stays.
fn narrow(value: f64) -> f32 {
    (value as f32).clamp(f32::MIN, f32::MAX)
}
