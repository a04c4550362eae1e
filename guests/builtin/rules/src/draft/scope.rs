//! Lets conditions read a draft.

use ccrt_expr::{Expr, Input, Scope, Section, Stop, Value, look_up_label};
use ccrt_guest::ValueType;

use super::{DraftField, MessageDraft};

impl Scope for MessageDraft<'_> {
    fn get(&self, input: &Input) -> Result<Value<'_>, Stop> {
        match input {
            Input::Name => Ok(Value::text(&self.name)),
            Input::Time => self.time.map(Value::seconds).ok_or(Stop::Unknown),
            Input::Kind => Ok(Value::text(self.kind())),
            Input::IsMetric => Ok(Value::Bool(self.is_metric())),
            Input::Entry(section, key) => self.entry_value(*section, key),
            // A field whose value is unknown exists all the same.
            Input::Has(section, key) => Ok(Value::Bool(self.entry_value(*section, key) != Ok(Value::Nil))),
            Input::All(Section::Fields) => {
                let mut entries = Vec::new();
                for (key, field) in self.fields.iter() {
                    entries.push((key, field.value()?));
                }
                Ok(Value::map(entries))
            }
            Input::All(section) => {
                let entries = self.labels(*section).iter().map(|(key, value)| (key, Value::text(value)));
                Ok(Value::map(entries))
            }
            Input::Free(key) => self.free_name_value(key),
            Input::Sample { .. } => Err(Stop::Unknown),
        }
    }

    fn stand_in(&self, input: &Input) -> Expr {
        match input {
            Input::Entry(_, key) | Input::Free(key) if let Some(field) = self.fields.get(key) => field.stand_in(key),
            Input::All(_) => Expr::map(self.fields.iter().map(|(key, field)| (key, field.stand_in(key)))),
            _ => Expr::Input(input.clone()),
        }
    }
}

impl MessageDraft<'_> {
    /// Returns the value of a tag, a meta entry or a field, or nil if there is no such entry.
    fn entry_value(&self, section: Section, key: &str) -> Result<Value<'_>, Stop> {
        if section == Section::Fields {
            return match self.fields.get(key) {
                Some(field) => field.value(),
                None => Ok(Value::Nil),
            };
        }
        let label = look_up_label(key, |key| self.label(section, key));
        Ok(label.map_or(Value::Nil, Value::text))
    }

    /// Returns the value of a bare name: a field, or else a meta entry, or else a tag, or else nil.
    fn free_name_value(&self, key: &str) -> Result<Value<'_>, Stop> {
        for section in [Section::Fields, Section::Meta, Section::Tags] {
            let value = self.entry_value(section, key)?;
            if value != Value::Nil {
                return Ok(value);
            }
        }
        Ok(Value::Nil)
    }
}

impl DraftField<'_> {
    fn value(&self) -> Result<Value<'_>, Stop> {
        match self {
            Self::Number(number) => Ok((*number).into()),
            Self::Text(text) => Ok(Value::text(text)),
            Self::Unknown(_) => Err(Stop::Unknown),
        }
    }

    /// Returns the expression that stands for this field, whose key is `key`, in a specialized condition.
    fn stand_in(&self, key: &str) -> Expr {
        match self {
            Self::Number(number) => Expr::Const((*number).into()),
            Self::Text(text) => Expr::Const(text.to_string().into()),
            Self::Unknown(ValueType::Text) => Expr::Input(Input::Entry(Section::Fields, key.into())),
            Self::Unknown(value_type) => Expr::Input(Input::Sample { boolean: *value_type == ValueType::Boolean }),
        }
    }
}
