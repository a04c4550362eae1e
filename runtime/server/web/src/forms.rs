//! Renders the fields of forms, filled in from the request's URL parameters.

use maud::{Markup, html};

use crate::context::PageContext;

impl PageContext<'_> {
    /// Renders the hidden fields of a form that posts a change, and then returns to this page.
    pub(crate) fn hidden_post_fields(&self) -> Markup {
        html! {
            input type="hidden" name="csrf" value=(self.csrf_token);
            input type="hidden" name="redirect" value=(self.link_with(&[]));
        }
    }

    /// Renders hidden fields that keep all URL parameters but `form_keys`, which the form itself sets.
    pub(crate) fn hidden_parameters_except(&self, form_keys: &[&str]) -> Markup {
        html! {
            @for (key, value) in self.non_empty_parameters() {
                @if !form_keys.contains(&key) { input type="hidden" name=(key) value=(value); }
            }
        }
    }

    /// Renders a labelled menu for the URL parameter `key`. Each choice is a value and its text.
    pub(crate) fn menu<V: AsRef<str>, T: AsRef<str>>(
        &self,
        label: &str,
        key: &str,
        choices: impl IntoIterator<Item = (V, T)>,
    ) -> Markup {
        let selected = self.parameter(key);
        html! {
            label {
                (label)
                select name=(key) {
                    @for (value, text) in choices {
                        option value=(value.as_ref()) selected[value.as_ref() == selected] { (text.as_ref()) }
                    }
                }
            }
        }
    }

    /// Renders a labelled text field for the URL parameter `key`.
    pub(crate) fn text_field(&self, label: &str, key: &str, placeholder: &str) -> Markup {
        html! {
            label {
                (label)
                input name=(key) value=(self.parameter(key)) placeholder=(placeholder) autocomplete="off";
            }
        }
    }
}
