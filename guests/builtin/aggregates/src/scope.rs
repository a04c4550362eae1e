//! Lets an aggregate's condition read a series.

use ccrt_expr::{Expr, Input, Scope, Section, Stop, Value, look_up_label};
use ccrt_guest::{Label, Series, ValueType};

/// The scope of a metric's series, in which the sample's time and value are unknown.
pub(crate) struct SeriesScope<'a>(pub(crate) &'a Series);

impl SeriesScope<'_> {
    /// Returns the meta for [`MessageSection::Meta`], and otherwise the tags.
    fn labels(&self, section: Section) -> &[Label] {
        if section == Section::Meta { &self.0.meta } else { &self.0.tags }
    }

    /// Returns the value of a tag or of a meta entry.
    fn label(&self, section: Section, key: &str) -> Option<Value<'_>> {
        let labels = self.labels(section);
        let label = look_up_label(key, |key| labels.iter().find(|label| label.key == key))?;
        Some(Value::text(&label.value))
    }
}

impl Scope for SeriesScope<'_> {
    fn get(&self, input: &Input) -> Result<Value<'_>, Stop> {
        Ok(match input {
            Input::Time | Input::Sample { .. } => return Err(Stop::Unknown),
            Input::Name => Value::text(&self.0.name),
            Input::Kind => Value::text("metric"),
            Input::IsMetric => Value::Bool(true),

            // The only field is `value`.
            Input::All(Section::Fields) => return Err(Stop::Unknown),
            Input::Entry(Section::Fields, key) if key == "value" => return Err(Stop::Unknown),
            Input::Entry(Section::Fields, _) => Value::Nil,
            Input::Has(Section::Fields, key) => Value::Bool(key == "value"),

            Input::Entry(section, key) => self.label(*section, key).unwrap_or(Value::Nil),
            Input::Has(section, key) => Value::Bool(self.label(*section, key).is_some()),
            Input::All(section) => {
                let labels = self.labels(*section).iter();
                Value::map(labels.map(|label| (&*label.key, Value::text(&label.value))))
            }
            Input::Free(key) => {
                let label = self.label(Section::Meta, key).or_else(|| self.label(Section::Tags, key));
                label.unwrap_or(Value::Nil)
            }
        })
    }

    fn stand_in(&self, input: &Input) -> Expr {
        let boolean = self.0.number_type() == Some(ValueType::Boolean);
        let sample = Expr::Input(Input::Sample { boolean });
        match input {
            Input::Time => Expr::Input(Input::Time),
            Input::All(_) => Expr::map([("value", sample)]),
            _ => sample,
        }
    }
}
