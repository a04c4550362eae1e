//! Lets a condition read a numeric series, as aggregates, alerts and downsampling need.

use ccrt_guest::{Label, Series, ValueType};

use crate::{EvalError, Expr, ExprInput, ExprScope, ExprValue, MessageSection, look_up_label};

/// An adapter that gives an expression the name, tags and meta of a series. A sample's time and value are unknown.
pub struct SeriesScope<'a>(pub &'a Series);

impl SeriesScope<'_> {
    /// Returns the meta for [`MessageSection::Meta`], and otherwise the tags.
    fn labels(&self, section: MessageSection) -> &[Label] {
        if section == MessageSection::Meta { &self.0.meta } else { &self.0.tags }
    }

    /// Returns the value of a tag or of a meta entry.
    fn label(&self, section: MessageSection, key: &str) -> Option<ExprValue<'_>> {
        let labels = self.labels(section);
        let label = look_up_label(key, |key| labels.iter().find(|label| label.key == key))?;
        Some(ExprValue::text(&label.value))
    }
}

impl ExprScope for SeriesScope<'_> {
    fn get(&self, input: &ExprInput) -> Result<ExprValue<'_>, EvalError> {
        Ok(match input {
            ExprInput::Time | ExprInput::Sample { .. } => return Err(EvalError::Unknown),
            ExprInput::Name => ExprValue::text(&self.0.name),
            ExprInput::Kind => ExprValue::text("metric"),
            ExprInput::IsMetric => ExprValue::Bool(true),

            // The only field is `value`.
            ExprInput::All(MessageSection::Fields) => return Err(EvalError::Unknown),
            ExprInput::Entry(MessageSection::Fields, key) if key == "value" => return Err(EvalError::Unknown),
            ExprInput::Entry(MessageSection::Fields, _) => ExprValue::Nil,
            ExprInput::Has(MessageSection::Fields, key) => ExprValue::Bool(key == "value"),

            ExprInput::Entry(section, key) => self.label(*section, key).unwrap_or(ExprValue::Nil),
            ExprInput::Has(section, key) => ExprValue::Bool(self.label(*section, key).is_some()),
            ExprInput::All(section) => {
                let labels = self.labels(*section).iter();
                ExprValue::map(labels.map(|label| (&*label.key, ExprValue::text(&label.value))))
            }
            ExprInput::Free(key) => {
                let label = self.label(MessageSection::Meta, key).or_else(|| self.label(MessageSection::Tags, key));
                label.unwrap_or(ExprValue::Nil)
            }
        })
    }

    fn stand_in(&self, input: &ExprInput) -> Expr {
        let boolean = self.0.number_type() == Some(ValueType::Boolean);
        let sample = Expr::Input(ExprInput::Sample { boolean });
        match input {
            ExprInput::Time => Expr::Input(ExprInput::Time),
            ExprInput::All(_) => Expr::map([("value", sample)]),
            _ => sample,
        }
    }
}
