//! Renders the login page.

use maud::html;

use crate::layout::{document, error_note};
use crate::links::link;

/// Renders the login form. A login leads to `redirect`, and `failure` says why the last attempt has failed.
///
/// If `has_oidc_provider` is true, the form also links to single sign-on.
pub fn login(redirect: &str, failure: Option<&str>, has_oidc_provider: bool) -> String {
    let content = html! {
        form.card.login method="post" action="/login" {
            h1 { "Log in" }
            @if let Some(reason) = failure { (error_note(reason)) }
            input type="hidden" name="redirect" value=(redirect);
            label {
                "User name"
                input name="username" autocomplete="username" autocapitalize="none" required autofocus;
            }
            label { "Password" input name="password" type="password" autocomplete="current-password" required; }
            button { "Log in" }
            @if has_oidc_provider {
                a href=(link("/oidc-login", [("redirect", redirect)])) { "Log in with single sign-on" }
            }
        }
    };
    document("Log in", &html! {}, &content)
}
