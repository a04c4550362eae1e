//! Lets conditions read a draft, which is the working copy of a message that the rules change.

use ccrt_expr::{EvalError, Expr, ExprInput, ExprScope, ExprValue, MessageSection, look_up_label};
use ccrt_guest::ValueType;

use super::{DraftField, MessageDraft};

impl ExprScope for MessageDraft<'_> {
    fn get(&self, input: &ExprInput) -> Result<ExprValue<'_>, EvalError> {
        match input {
            ExprInput::Name => Ok(ExprValue::text(&self.name)),
            ExprInput::Time => self.time.map(ExprValue::seconds).ok_or(EvalError::Unknown),
            ExprInput::Kind => Ok(ExprValue::text(self.kind())),
            ExprInput::IsMetric => Ok(ExprValue::Bool(self.is_metric())),
            ExprInput::Entry(section, key) => self.entry_value(*section, key),
            // A field whose value is unknown exists all the same.
            ExprInput::Has(section, key) => Ok(ExprValue::Bool(self.entry_value(*section, key) != Ok(ExprValue::Nil))),
            ExprInput::All(MessageSection::Fields) => {
                let mut entries = Vec::new();
                for (key, field) in self.fields.iter() {
                    entries.push((key, field.value()?));
                }
                Ok(ExprValue::map(entries))
            }
            ExprInput::All(section) => {
                let entries = self.labels(*section).iter().map(|(key, value)| (key, ExprValue::text(value)));
                Ok(ExprValue::map(entries))
            }
            ExprInput::Free(key) => self.free_name_value(key),
            ExprInput::Sample { .. } => Err(EvalError::Unknown),
        }
    }

    fn stand_in(&self, input: &ExprInput) -> Expr {
        match input {
            ExprInput::Entry(_, key) | ExprInput::Free(key) if let Some(field) = self.fields.get(key) => {
                field.stand_in(key)
            }
            ExprInput::All(_) => Expr::map(self.fields.iter().map(|(key, field)| (key, field.stand_in(key)))),
            _ => Expr::Input(input.clone()),
        }
    }
}

impl MessageDraft<'_> {
    /// Returns the value of a tag, a meta entry or a field, or nil if there is no such entry.
    fn entry_value(&self, section: MessageSection, key: &str) -> Result<ExprValue<'_>, EvalError> {
        if section == MessageSection::Fields {
            return match self.fields.get(key) {
                Some(field) => field.value(),
                None => Ok(ExprValue::Nil),
            };
        }
        let label = look_up_label(key, |key| self.label(section, key));
        Ok(label.map_or(ExprValue::Nil, ExprValue::text))
    }

    /// Returns the value of a bare name: a field, or else a meta entry, or else a tag, or else nil.
    fn free_name_value(&self, key: &str) -> Result<ExprValue<'_>, EvalError> {
        for section in [MessageSection::Fields, MessageSection::Meta, MessageSection::Tags] {
            let value = self.entry_value(section, key)?;
            if value != ExprValue::Nil {
                return Ok(value);
            }
        }
        Ok(ExprValue::Nil)
    }
}

impl DraftField<'_> {
    fn value(&self) -> Result<ExprValue<'_>, EvalError> {
        match self {
            Self::Number(number) => Ok((*number).into()),
            Self::Text(text) => Ok(ExprValue::text(text)),
            Self::Unknown(_) => Err(EvalError::Unknown),
        }
    }

    /// Returns the expression that stands for this field, whose key is `key`, in a condition that is
    /// simplified for one series.
    fn stand_in(&self, key: &str) -> Expr {
        match self {
            Self::Number(number) => Expr::Const((*number).into()),
            Self::Text(text) => Expr::Const(text.to_string().into()),
            Self::Unknown(ValueType::Text) => Expr::Input(ExprInput::Entry(MessageSection::Fields, key.into())),
            Self::Unknown(value_type) => Expr::Input(ExprInput::Sample { boolean: *value_type == ValueType::Boolean }),
        }
    }
}
