//! The changes that the host applies by itself.

use ccrt_message::{Batch, Number, RowValues, Series, SeriesHandle, Value, ValueRef, ValueType};

use crate::bindings::plan::{self, Scale};
use crate::convert::{Importer, Made};

/// A plan may make a series this much longer. Plans are kept, outside the guest's memory cap.
const MAX_GROWTH_BYTES: usize = 4096;

pub(super) struct Rewrite {
    pub(super) target: SeriesHandle,
    pub(super) dropped: bool,
    pub(super) conversion: Option<Box<Conversion>>,
}

/// A change to the value of one field.
pub(super) struct Conversion {
    field: usize,
    value_type: ValueType,
    scale: Option<Scale>,
}

impl Rewrite {
    pub(super) fn new(series: &Series, rewrite: &plan::Rewrite, importer: &mut Importer) -> Result<Self, String> {
        let Made { made: target, dropped } = importer.edited(series, &rewrite.edits)?;
        let scale = rewrite.scale;
        if target.size() > series.size() + MAX_GROWTH_BYTES {
            return Err(format!("its edits add more than {MAX_GROWTH_BYTES} bytes"));
        }
        if scale.is_some_and(|scale| !scale.multiply.is_finite() || !scale.divide.is_finite() || scale.divide == 0.0) {
            return Err("its scale isn't finite".into());
        }
        let field = match target.number_type() {
            Some(value_type) => Some((0, value_type)),
            None => target
                .fields()
                .enumerate()
                .find_map(|(index, (key, value_type))| (key == "value").then_some((index, value_type))),
        };
        let changes = scale.is_some() || target.number_type() != series.number_type();
        let conversion =
            field.filter(|_| changes).map(|(field, value_type)| Box::new(Conversion { field, value_type, scale }));
        Ok(Self { target: SeriesHandle::new(target), dropped, conversion })
    }
}

impl std::fmt::Display for Rewrite {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let series = self.target.series();
        write!(
            f,
            "{} {series:?}, meta {:?}",
            if self.dropped { "drop as" } else { "rewrite to" },
            series.meta().collect::<Vec<_>>()
        )?;
        let scale = self.conversion.as_ref().and_then(|conversion| conversion.scale);
        scale.map_or(Ok(()), |Scale { multiply, divide }| write!(f, ", scaled by {multiply} / {divide}"))
    }
}

impl Conversion {
    /// Returns nothing if a float overflows.
    pub(super) fn apply(&self, cell: RowValues, batch: &mut Batch) -> Option<RowValues> {
        if let RowValues::Number(number) = cell {
            return self.convert(number).map(RowValues::Number);
        }
        let mut values: Vec<Value> = batch.values(cell).map(ValueRef::to_value).collect();
        if let Some(Value::Number(number)) = values.get_mut(self.field) {
            *number = self.convert(*number)?;
        }
        Some(batch.store(values.iter().map(Value::as_ref)))
    }

    fn convert(&self, number: Number) -> Option<Number> {
        let Scale { multiply, divide } = self.scale.unwrap_or(Scale { multiply: 1.0, divide: 1.0 });
        let whole = |factor: f64| (factor.fract() == 0.0 && factor.abs() < 2f64.powi(63)).then_some(factor as i128);
        let integer = |least: i128, most: i128| {
            let value = number.to_i128().clamp(least, most);
            match whole(multiply).zip(whole(divide)) {
                Some((multiply, divide)) => value * multiply / divide,
                None => (value as f64 * multiply / divide) as i128,
            }
            .clamp(least, most)
        };
        Some(match self.value_type {
            ValueType::Float | ValueType::Text => Number::Float(number.to_f64() * multiply / divide),
            ValueType::Int => Number::Int(integer(i64::MIN.into(), i64::MAX.into()) as i64),
            ValueType::Uint => Number::Uint(integer(0, u64::MAX.into()) as u64),
            ValueType::Bool => Number::Bool(number.to_f64() != 0.0),
        })
        .filter(|number| number.is_finite())
    }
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
                Conversion { field: 0, value_type, scale: Some(Scale { multiply, divide }) }.convert(number),
                expected
            );
        }
    }
}
