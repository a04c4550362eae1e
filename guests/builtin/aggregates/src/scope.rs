//! What an aggregate's condition sees.

use ccrt_expr::{Expr, Input, Scope, Section, Stop, Value, look_up};
use ccrt_guest::{Label, Series, ValueType};

/// A metric's series, whose sample is unknown.
pub(crate) struct SeriesScope<'a>(pub(crate) &'a Series);

impl SeriesScope<'_> {
    fn labels(&self, section: Section) -> &[Label] {
        if section == Section::Meta { &self.0.meta } else { &self.0.tags }
    }

    fn label(&self, section: Section, key: &str) -> Option<Value<'_>> {
        look_up(key, |key| self.labels(section).iter().find(|label| label.key == key))
            .map(|label| Value::text(&label.value))
    }
}

impl Scope for SeriesScope<'_> {
    fn get(&self, input: &Input) -> Result<Value<'_>, Stop> {
        Ok(match input {
            Input::Time | Input::Sample { .. } | Input::All(Section::Fields) => return Err(Stop::Unknown),
            Input::Entry(Section::Fields, key) if key == "value" => return Err(Stop::Unknown),
            Input::Entry(Section::Fields, _) => Value::Nil,
            Input::Has(Section::Fields, key) => Value::Bool(key == "value"),
            Input::Name => Value::text(&self.0.name),
            Input::Kind => Value::text("metric"),
            Input::IsMetric => Value::Bool(true),
            Input::Entry(section, key) => self.label(*section, key).unwrap_or(Value::Nil),
            Input::Has(section, key) => Value::Bool(self.label(*section, key).is_some()),
            Input::All(section) => {
                Value::map(self.labels(*section).iter().map(|label| (&*label.key, Value::text(&label.value))))
            }
            Input::Free(key) => {
                self.label(Section::Meta, key).or_else(|| self.label(Section::Tags, key)).unwrap_or(Value::Nil)
            }
        })
    }

    fn stand_in(&self, input: &Input) -> Expr {
        let sample = Expr::Input(Input::Sample { boolean: self.0.number_type() == Some(ValueType::Boolean) });
        match input {
            Input::Time => Expr::Input(Input::Time),
            Input::All(_) => Expr::map([("value", sample)]),
            _ => sample,
        }
    }
}
