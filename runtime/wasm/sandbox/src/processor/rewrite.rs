//! The plans in which the host changes messages by itself: it gives them another series, and may convert their value.
//!
//! A *guest* is a running WebAssembly module. A *plan* is a guest's decision for all messages of a series, and a
//! *group* is the series that share one plan.

use std::fmt;

use ccrt_message::{Batch, Number, RowValues, Series, SeriesHandle, Value, ValueRef, ValueType};

use crate::bindings::plan::{self, Scale};
use crate::convert::{GuestOutputImporter, ImportedSeries};
use crate::edits::GroupEdits;

/// The most bytes by which a plan may lengthen a series. The host keeps the plans, outside the guest's memory limit.
const MAX_GROWTH_BYTES: usize = 4096;

/// A change that a guest has asked for in every message of one series, such as a new name or unit. The host has
/// validated it, and applies it without calling the guest.
pub(super) struct SeriesRewrite {
    /// The series that the guest was shown, with the edits applied. Unless the plan is shared, the messages get it.
    pub(super) target: SeriesHandle,
    /// The edits for each series of the plan's group. `None` means that the plan isn't shared.
    pub(super) group_edits: Option<Box<GroupEdits>>,
    /// `true` if the changed messages are dropped, so that only aggregators see them.
    pub(super) is_dropped: bool,
    /// The change to the value. `None` means that the values stay.
    pub(super) conversion: Option<FieldConversion>,
}

/// The part of a [`SeriesRewrite`] that changes a field's value: it converts the number to another type, or scales it,
/// as from kB to MB.
pub(super) struct FieldConversion {
    /// The position of the field among the series' fields.
    field_index: usize,
    /// The type that the value is converted to, before it is scaled.
    value_type: ValueType,
    /// The factor for the value. `None` means that only the type changes.
    scale: Option<Scale>,
}

impl SeriesRewrite {
    /// Validates a guest's `rewrite` of `series`. The error is the reason why the series has no plan.
    pub(super) fn new(
        series: &Series,
        is_shared: bool,
        rewrite: &plan::Rewrite,
        importer: &mut GuestOutputImporter,
    ) -> Result<Self, String> {
        let ImportedSeries { series: target, is_dropped } = importer.apply_edits(series, &rewrite.edits)?;
        if target.size() > series.size() + MAX_GROWTH_BYTES {
            return Err(format!("its edits add more than {MAX_GROWTH_BYTES} bytes"));
        }
        if let Some(Scale { multiply, divide }) = rewrite.scale
            && (!multiply.is_finite() || !divide.is_finite() || divide == 0.0)
        {
            return Err("its scale isn't finite".into());
        }

        let changes_value = rewrite.scale.is_some() || target.number_type() != series.number_type();
        let conversion = if changes_value { FieldConversion::new(&target, rewrite.scale) } else { None };
        let mut group_edits = None;
        if is_shared {
            group_edits = Some(Box::new(GroupEdits::default().followed_by(&rewrite.edits)?));
        }
        Ok(Self { target: SeriesHandle::new(target), group_edits, is_dropped, conversion })
    }
}

impl fmt::Display for SeriesRewrite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = if self.is_dropped { "drop as" } else { "rewrite to" };
        let series = self.target.series();
        let meta: Vec<_> = series.meta().collect();
        write!(f, "{verb} {series:?}, meta {meta:?}")?;

        if let Some(conversion) = &self.conversion
            && let Some(Scale { multiply, divide }) = conversion.scale
        {
            write!(f, ", scaled by {multiply} / {divide}")?;
        }
        Ok(())
    }
}

impl FieldConversion {
    /// Returns the conversion for the only field of a numeric `target`, or else for its field `value`. Returns `None`
    /// if `target` has neither.
    fn new(target: &Series, scale: Option<Scale>) -> Option<Self> {
        if let Some(value_type) = target.number_type() {
            return Some(Self { field_index: 0, value_type, scale });
        }
        let (field_index, (_, value_type)) = target.fields().enumerate().find(|(_, (key, _))| *key == "value")?;
        Some(Self { field_index, value_type, scale })
    }

    /// Returns the converted values of one of `batch`'s rows, or `None` if a float overflows. Text stays as it is.
    pub(super) fn apply(&self, row_values: RowValues, batch: &mut Batch) -> Option<RowValues> {
        if let RowValues::Number(number) = row_values {
            return self.convert(number).map(RowValues::Number);
        }
        let mut values: Vec<Value> = batch.values(row_values).map(ValueRef::to_value).collect();
        if let Some(Value::Number(number)) = values.get_mut(self.field_index) {
            *number = self.convert(*number)?;
        }
        Some(batch.store(values.iter().map(Value::as_ref)))
    }

    /// Converts and scales one number, and returns `None` if a float overflows. A boolean isn't scaled.
    fn convert(&self, number: Number) -> Option<Number> {
        let scale = self.scale.unwrap_or(Scale { multiply: 1.0, divide: 1.0 });
        let converted = match self.value_type {
            ValueType::Float | ValueType::Text => Number::Float(number.to_f64() * scale.multiply / scale.divide),
            ValueType::Int => Number::Int(scale_integer(number, scale, i64::MIN.into(), i64::MAX.into()) as i64),
            ValueType::Uint => Number::Uint(scale_integer(number, scale, 0, u64::MAX.into()) as u64),
            ValueType::Bool => Number::Bool(number.to_f64() != 0.0),
        };
        if converted.is_finite() { Some(converted) } else { None }
    }
}

/// Scales the whole part of `number`, rounds the result towards zero, and clamps it to `min..=max`.
///
/// The result is exact if both parts of `scale` are whole numbers below 2^63. Their product with a value of 64 bits
/// then fits an `i128`.
#[inline]
fn scale_integer(number: Number, scale: Scale, min: i128, max: i128) -> i128 {
    let value = number.to_i128().clamp(min, max);
    let scaled = if is_small_integer(scale.multiply) && is_small_integer(scale.divide) {
        value * scale.multiply as i128 / scale.divide as i128
    } else {
        (value as f64 * scale.multiply / scale.divide) as i128
    };
    scaled.clamp(min, max)
}

/// Returns `true` if `factor` is a whole number whose magnitude is below 2^63.
#[inline]
fn is_small_integer(factor: f64) -> bool {
    factor.fract() == 0.0 && factor.abs() < 2f64.powi(63)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_scale_exactly_and_stay_in_range() {
        for (value_type, number, multiply, divide, expected) in [
            (ValueType::Uint, Number::Uint(u64::MAX), 1.0, 1e3, Some(Number::Uint(u64::MAX / 1000))),
            (ValueType::Int, Number::Int(-2999), 1.0, 1e3, Some(Number::Int(-2))),
            (ValueType::Int, Number::Int(i64::MAX), 1e3, 1.0, Some(Number::Int(i64::MAX))),
            (ValueType::Uint, Number::Float(-1.5), 1.0, 1.0, Some(Number::Uint(0))),
            (ValueType::Float, Number::Int(3), 1.0, 2.0, Some(Number::Float(1.5))),
            (ValueType::Float, Number::Float(1e308), 10.0, 1.0, None),
        ] {
            assert_eq!(
                FieldConversion { field_index: 0, value_type, scale: Some(Scale { multiply, divide }) }.convert(number),
                expected
            );
        }
    }
}
