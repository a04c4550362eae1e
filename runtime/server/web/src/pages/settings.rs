//! Renders the settings: a user's own account, and for administrators all users and their tokens.

use ccrt_accounts::{Role, User, UserSource};
use ccrt_jobs::Result;
use maud::{Markup, html};

use crate::context::PageContext;
use crate::format::duration;
use crate::layout::{empty_note, table};

/// The number of users on one page.
const PAGE_SIZE: i64 = 50;

/// The roles, in the order in which the page offers them.
const OFFERED_ROLES: [Role; 5] = [Role::User, Role::Manager, Role::Support, Role::Admin, Role::Api];

/// Renders the page Settings.
pub fn settings(context: &PageContext<'_>) -> Result<String> {
    let is_admin = context.principal.require_admin().is_ok();
    let content = html! {
        h1 { "Settings" }
        (own_account(context)?)
        @if is_admin {
            (user_list(context)?)
            (add_user_form(context))
            (notice_form(context)?)
        }
    };
    Ok(context.render_page("Settings", &content))
}

/// Renders the page that shows a new token once. A lifetime of `None` means for ever.
pub fn token(context: &PageContext<'_>, token: &str, lifetime_seconds: Option<i64>) -> String {
    let content = html! {
        p.back { a href="/config" { "← Settings" } }
        h1 { "New token" }
        div.card {
            p {
                "Copy it now: it isn't kept. "
                @if let Some(seconds) = lifetime_seconds {
                    "It lasts " (duration(seconds)) "."
                } @else {
                    "It doesn't expire."
                }
            }
            pre #token .secret tabindex="0" { (token) }
            p.muted { "Send it as " code { "Authorization: Bearer TOKEN" } "." }
        }
    };
    context.render_page("New token", &content)
}

/// Renders the logged-in user's roles and projects, and the forms for a token and a password where they apply.
fn own_account(context: &PageContext<'_>) -> Result<Markup> {
    let principal = context.principal;
    let role_names: Vec<_> = principal.roles.iter().map(|role| role.as_str()).collect();
    let stored_user = context.accounts.user(principal, &principal.name)?;
    let may_make_token = stored_user.as_ref().is_some_and(|user| user.roles.contains(&Role::Api));
    let is_local_user = stored_user.is_some_and(|user| user.source == UserSource::Local);

    Ok(html! {
        div.cards {
            section.card {
                h2 { "Your account" }
                dl {
                    dt { "User name" } dd { (principal.name) }
                    dt { "Roles" } dd { (role_names.join(", ")) }
                    @if !principal.projects.is_empty() { dt { "Projects" } dd { (principal.projects.join(", ")) } }
                }
                @if may_make_token {
                    form method="post" action="/config/token" {
                        (context.hidden_post_fields())
                        button { "Make a token for the API" }
                    }
                } @else {
                    p.muted { "A token for the API needs the role api." }
                }
            }
            @if is_local_user { (password_form(context)) }
        }
    })
}

fn password_form(context: &PageContext<'_>) -> Markup {
    html! {
        section.card {
            h2 { "Password" }
            form.fields method="post" action="/config/password" {
                (context.hidden_post_fields())
                input hidden autocomplete="username" value=(context.principal.name);
                label {
                    "Current password"
                    input name="current" type="password" autocomplete="current-password" required;
                }
                label {
                    "New password"
                    input name="password" type="password" autocomplete="new-password" required minlength="8";
                }
                div.actions { button { "Change" } }
            }
            p.muted { "You then log in anew, everywhere." }
        }
    }
}

/// Renders one page of the users whose user name or full name contains the URL parameter `find`.
fn user_list(context: &PageContext<'_>) -> Result<Markup> {
    let page = context.pagination(PAGE_SIZE)?;
    let search = context.parameter("find").to_lowercase();
    let mut users: Vec<_> = context
        .accounts
        .users(context.principal)?
        .into_iter()
        .filter(|user| user.username.to_lowercase().contains(&search) || user.name.to_lowercase().contains(&search))
        .skip(page.offset as usize)
        .take(page.limit as usize)
        .collect();
    let page_links = context.truncate_to_page(&mut users, PAGE_SIZE);

    let headings = html! {
        @for text in ["User", "Login", "Roles", "Manages", "Actions"] { th scope="col" { (text) } }
    };
    let rows = html! {
        @for user in &users { (user_row(context, user)) }
    };
    Ok(html! {
        div.heading {
            h2 { "Users and tokens" }
            form.fields.inline role="search" {
                (context.text_field("Find", "find", ""))
                div.actions { button { "Find" } }
            }
        }
        @if users.is_empty() { (empty_note("There is no such user.")) } @else { (table("Users", &headings, &rows)) }
        (page_links)
    })
}

/// Renders one user, with the buttons that change or remove the user.
fn user_row(context: &PageContext<'_>, user: &User) -> Markup {
    let username = &user.username;
    let role_buttons = html! {
        @for role in OFFERED_ROLES {
            @let has_role = user.roles.contains(&role);
            @let action = if has_role { "remove-role" } else { "add-role" };
            button.toggle name=(action) value=(role) aria-pressed=(has_role) aria-label={ (role) " for " (username) } {
                (role)
            }
        }
    };
    let projects = html! {
        @for project in &user.projects {
            span.tag {
                (project)
                button.quiet name="remove-project" value=(project) aria-label={ "Take " (project) " from " (username) } {
                    "×"
                }
            }
        }
    };
    let new_project_field = html! {
        input name="add-project" required size="8" placeholder="Add…" aria-label={ "Add a project for " (username) };
    };
    let token_button = html! { button.second aria-label={ "Token for " (username) } { "Token" } };
    let remove_button = html! {
        button.second data-confirm={ "Remove " (username) "?" } aria-label={ "Remove " (username) } { "Remove" }
    };

    html! {
        tr {
            th scope="row" { (username) @if !user.name.is_empty() { small.name { (user.name) } } }
            td { (user.source) }
            td { (user_form(context, user, "/config/edit", &role_buttons)) }
            td {
                div.row {
                    (user_form(context, user, "/config/edit", &projects))
                    @if user.roles.contains(&Role::Manager) {
                        (user_form(context, user, "/config/edit", &new_project_field))
                    }
                }
            }
            td {
                div.row {
                    (user_form(context, user, "/config/token", &token_button))
                    @if user.username != context.principal.name {
                        (user_form(context, user, "/config/remove", &remove_button))
                    }
                }
            }
        }
    }
}

/// Renders a form that posts `controls` and the name of `user` to the path `action`.
fn user_form(context: &PageContext<'_>, user: &User, action: &str, controls: &Markup) -> Markup {
    html! {
        form.row method="post" action=(action) {
            (context.hidden_post_fields())
            input type="hidden" name="username" value=(user.username);
            (controls)
        }
    }
}

fn add_user_form(context: &PageContext<'_>) -> Markup {
    html! {
        section.card {
            h2 { "Add a user" }
            form.fields method="post" action="/config/add" {
                (context.hidden_post_fields())
                label { "User name" input name="username" required autocomplete="off"; }
                label { "Full name" input name="name" autocomplete="off"; }
                label {
                    "Password"
                    input name="password" type="password" autocomplete="new-password" placeholder="None for api";
                }
                label { "Role" select name="role" { @for role in OFFERED_ROLES { option { (role) } } } }
                label { "Project" input name="project" placeholder="For a manager"; }
                div.actions { button { "Add user" } }
            }
        }
    }
}

/// Renders the form for the notice that stands at the top of every page.
fn notice_form(context: &PageContext<'_>) -> Result<Markup> {
    // An empty user name selects the settings of the whole site.
    let notice = context.accounts.setting("", "notice")?;
    Ok(html! {
        section.card {
            h2 { "Notice on every page" }
            form.fields method="post" action="/config/announce" {
                (context.hidden_post_fields())
                label { "Text" input name="new-content" value=[notice]; }
                div.actions { button { "Save" } }
            }
        }
    })
}
