//! The form to log in with.

use maud::html;

use crate::layout::document;
use crate::visit::link;

/// `redirect` is where a login leads, and `failure` why the last one hasn't.
pub fn login(redirect: &str, failure: Option<&str>, has_provider: bool) -> String {
    let content = html! {
        form.card.login method="post" action="/login" {
            h1 { "Log in" }
            @if let Some(reason) = failure { p.note.bad role="alert" { (reason) } }
            input type="hidden" name="redirect" value=(redirect);
            label { "User name" input name="username" autocomplete="username" autocapitalize="none" required autofocus; }
            label { "Password" input name="password" type="password" autocomplete="current-password" required; }
            button { "Log in" }
            @if has_provider { a href=(link("/oidc-login", [("redirect", redirect)])) { "Log in with single sign-on" } }
        }
    };
    document("Log in", &html! {}, &content)
}
