//! Converts between the store's 64-bit values and the 32-bit values of cc-metric-store's files.

/// Returns the number with the fewest digits that rounds to `value`, which is most likely what was sent.
///
/// A plain cast would turn 0.1 into 0.10000000149011612. Whole numbers are cast as they are.
pub(crate) fn widen_to_f64(value: f32) -> f64 {
    if value.fract() == 0.0 || !value.is_finite() {
        return value.into();
    }
    let mut buffer = ryu::Buffer::new();
    let shortest_digits = buffer.format_finite(value);
    shortest_digits.parse().unwrap_or(value.into())
}

/// Returns the nearest finite 32-bit number. NaN stays NaN.
pub(super) fn narrow_to_f32(value: f64) -> f32 {
    (value as f32).clamp(f32::MIN, f32::MAX)
}
