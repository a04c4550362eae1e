//! One's own account, and for administrators all users and their tokens.

use ccrt_accounts::{Role, User, UserSource};
use ccrt_jobs::Result;
use maud::{Markup, html};

use crate::PageContext;
use crate::format::duration;
use crate::layout::{empty, table};

const PAGE_SIZE: i64 = 50;

fn roles() -> impl Iterator<Item = Role> {
    [Role::User, Role::Manager, Role::Support, Role::Admin, Role::Api].into_iter()
}

fn account(visit: &PageContext<'_>) -> Result<Markup> {
    let viewer = visit.viewer;
    let stored = visit.accounts.user(visit.viewer, &visit.viewer.name)?;
    Ok(html! {
        div.cards {
            section.card {
                h2 { "Your account" }
                dl {
                    dt { "User name" } dd { (viewer.name) }
                    dt { "Roles" } dd { (viewer.roles.iter().map(|role| role.as_str()).collect::<Vec<_>>().join(", ")) }
                    @if !viewer.projects.is_empty() { dt { "Projects" } dd { (viewer.projects.join(", ")) } }
                }
                @if stored.as_ref().is_some_and(|user| user.roles.contains(&Role::Api)) {
                    form method="post" action="/config/token" { (visit.form_fields()) button { "Make a token for the API" } }
                } @else { p.muted { "A token for the API needs the role api." } }
            }
            @if stored.is_some_and(|user| user.source == UserSource::Local) {
                section.card {
                    h2 { "Password" }
                    form.fields method="post" action="/config/password" {
                        (visit.form_fields())
                        input hidden autocomplete="username" value=(viewer.name);
                        label { "Current password" input name="current" type="password" autocomplete="current-password" required; }
                        label { "New password" input name="password" type="password" autocomplete="new-password" required minlength="8"; }
                        div.actions { button { "Change" } }
                    }
                    p.muted { "You then log in anew, everywhere." }
                }
            }
        }
    })
}

fn row(visit: &PageContext<'_>, user: &User) -> Markup {
    let form = |action: &str, content: Markup| {
        html! {
            form.row method="post" action=(action) { (visit.form_fields()) input type="hidden" name="username" value=(user.username); (content) }
        }
    };
    let roles = html! {
        @for role in roles() {
            @let has = user.roles.contains(&role);
            button.toggle name=(if has { "remove-role" } else { "add-role" }) value=(role) aria-pressed=(has) aria-label={ (role) " for " (user.username) } { (role) }
        }
    };
    let projects = html! {
        @for project in &user.projects {
            span.tag { (project) button.quiet name="remove-project" value=(project) aria-label={ "Take " (project) " from " (user.username) } { "×" } }
        }
    };
    let new_project = html! { input name="add-project" required size="8" placeholder="Add…" aria-label={ "Add a project for " (user.username) }; };
    html! {
        tr {
            th scope="row" { (user.username) @if !user.name.is_empty() { small.name { (user.name) } } }
            td { (user.source) }
            td { (form("/config/edit", roles)) }
            td { div.row { (form("/config/edit", projects)) @if user.roles.contains(&Role::Manager) { (form("/config/edit", new_project)) } } }
            td { div.row {
                (form("/config/token", html! { button.second aria-label={ "Token for " (user.username) } { "Token" } }))
                @if user.username != visit.viewer.name {
                    (form("/config/remove", html! { button.second data-confirm={ "Remove " (user.username) "?" } aria-label={ "Remove " (user.username) } { "Remove" } }))
                }
            } }
        }
    }
}

fn administration(visit: &PageContext<'_>) -> Result<Markup> {
    let page = visit.paged(PAGE_SIZE)?;
    let wanted = visit.get("find").to_lowercase();
    let all = visit.accounts.users(visit.viewer)?.into_iter();
    let found =
        all.filter(|user| [&user.username, &user.name].iter().any(|text| text.to_lowercase().contains(&wanted)));
    let mut users: Vec<_> = found.skip(page.offset as usize).take(page.limit as usize).collect();
    let pager = visit.pager(&mut users, PAGE_SIZE);
    let headings =
        html! { @for text in ["User", "Login", "Roles", "Manages", "Actions"] { th scope="col" { (text) } } };
    Ok(html! {
        div.heading { h2 { "Users and tokens" } form.fields.inline role="search" { (visit.text_field("Find", "find", "")) div.actions { button { "Find" } } } }
        @if users.is_empty() { (empty("There is no such user.")) } @else { (table("Users", &headings, &html! { @for user in &users { (row(visit, user)) } })) }
        (pager)
        section.card {
            h2 { "Add a user" }
            form.fields method="post" action="/config/add" {
                (visit.form_fields())
                label { "User name" input name="username" required autocomplete="off"; }
                label { "Full name" input name="name" autocomplete="off"; }
                label { "Password" input name="password" type="password" autocomplete="new-password" placeholder="None for api"; }
                label { "Role" select name="role" { @for role in roles() { option { (role) } } } }
                label { "Project" input name="project" placeholder="For a manager"; }
                div.actions { button { "Add user" } }
            }
        }
        section.card {
            h2 { "Notice on every page" }
            form.fields method="post" action="/config/announce" {
                (visit.form_fields())
                label { "Text" input name="new-content" value=[visit.accounts.setting("", "notice")?]; }
                div.actions { button { "Save" } }
            }
        }
    })
}

/// The settings.
pub fn settings(visit: &PageContext<'_>) -> Result<String> {
    let content = html! { h1 { "Settings" } (account(visit)?) @if visit.viewer.require_admin().is_ok() { (administration(visit)?) } };
    Ok(visit.page("Settings", &content))
}

/// Shows a new token, which lasts so many seconds or for ever.
pub fn token(visit: &PageContext<'_>, token: &str, lifetime: Option<i64>) -> String {
    let content = html! {
        p.back { a href="/config" { "← Settings" } }
        h1 { "New token" }
        div.card {
            p { "Copy it now: it isn't kept. " @match lifetime { Some(seconds) => { "It lasts " (duration(seconds)) "." }, None => "It doesn't expire." } }
            pre #token .secret tabindex="0" { (token) }
            p.muted { "Send it as " code { "Authorization: Bearer TOKEN" } "." }
        }
    };
    visit.page("New token", &content)
}
