//! `runtime user`. It works on the database, whether or not the server runs.

use std::time::Duration;

use anyhow::{Context, Result};
use ccrt_accounts::{Accounts, Principal, Role, User, UserChange};

use super::site::{Location, Site};
use crate::arguments::duration;
use crate::columns::align;
use crate::{Verdict, print};

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    location: Location,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Add a user, and print their random password unless their only role is api
    Add {
        username: String,
        /// Some of api, user, manager, support and admin
        #[arg(long, value_delimiter = ',', default_value = "user")]
        roles: Vec<Role>,
        /// Those that a manager manages
        #[arg(long, value_delimiter = ',')]
        projects: Vec<String>,
        /// The full name
        #[arg(long)]
        name: Option<String>,
        #[arg(long)]
        email: Option<String>,
        #[command(flatten)]
        password: NewPassword,
    },
    /// List the users
    List,
    /// Change a user's roles and projects
    Edit {
        username: String,
        #[arg(long, value_name = "ROLES", value_delimiter = ',')]
        add_role: Vec<Role>,
        #[arg(long, value_name = "ROLES", value_delimiter = ',')]
        remove_role: Vec<Role>,
        #[arg(long, value_name = "PROJECTS", value_delimiter = ',')]
        add_project: Vec<String>,
        #[arg(long, value_name = "PROJECTS", value_delimiter = ',')]
        remove_project: Vec<String>,
    },
    /// Give a user a new random password, and print it
    Password {
        username: String,
        #[command(flatten)]
        password: NewPassword,
    },
    /// Print a token with a user's roles
    Token {
        username: String,
        /// How long it lasts [default: auth.jwts.max-age]
        #[arg(long, value_name = "TIME", value_parser = duration)]
        max_age: Option<Duration>,
    },
    /// Remove a user; their jobs stay
    Remove { username: String },
}

#[derive(clap::Args)]
struct NewPassword {
    /// Read the password from stdin instead
    #[arg(long)]
    password_stdin: bool,
}

impl NewPassword {
    /// Prints a random one once `set` has taken it.
    fn give_to(&self, set: impl FnOnce(&str) -> ccrt_jobs::Result<()>) -> Result<()> {
        if self.password_stdin {
            let line = std::io::stdin().lines().next().transpose()?.filter(|line| !line.is_empty());
            return Ok(set(&line.context("stdin has no password")?)?);
        }
        let password = ccrt_auth::random_text(15)?;
        set(&password)?;
        print(&(password + "\n"))
    }
}

pub(crate) fn user(options: &Options) -> Result<Verdict> {
    let site = Site::read(&options.location, None)?;
    site.become_its_user()?;
    let accounts = Accounts::new(ccrt_jobs::JobDatabase::open(&site.config.jobs.database)?.sqlite());
    let viewer = Principal::service();
    match &options.command {
        Command::Add { username, roles, projects, name, email, password } => {
            let [name, email] = [name, email].map(|text| text.clone().unwrap_or_default());
            let username = username.clone();
            let projects = projects.clone();
            let user =
                User { username, name, email, roles: roles.iter().copied().collect(), projects, ..User::default() };
            match **roles {
                [Role::Api] if !password.password_stdin => accounts.add_user(&viewer, &user, "")?,
                _ => password.give_to(|password| accounts.add_user(&viewer, &user, password))?,
            }
        }
        Command::List => {
            let row = |user: User| {
                let roles: Vec<_> = user.roles.iter().map(|role| role.as_str()).collect();
                [user.username, roles.join(","), user.projects.join(","), user.source.to_string(), user.name]
            };
            let headings = ["USER", "ROLES", "PROJECTS", "LOGIN", "NAME"].map(String::from);
            print(&align(
                &[headings].into_iter().chain(accounts.users(&viewer)?.into_iter().map(row)).collect::<Vec<_>>(),
            ))?;
        }
        Command::Edit { username, add_role, remove_role, add_project, remove_project } => {
            let mut changes: Vec<_> = add_role.iter().copied().map(UserChange::AddRole).collect();
            changes.extend(remove_role.iter().copied().map(UserChange::RemoveRole));
            changes.extend(add_project.iter().cloned().map(UserChange::AddProject));
            changes.extend(remove_project.iter().cloned().map(UserChange::RemoveProject));
            anyhow::ensure!(!changes.is_empty(), "say what to change, such as --add-role api");
            for change in changes {
                accounts.change_user(&viewer, username, change)?;
            }
        }
        Command::Password { username, password } => {
            password
                .give_to(|password| accounts.change_user(&viewer, username, UserChange::Password(password.into())))?;
        }
        Command::Token { username, max_age } => print_token(&site, &accounts, username, *max_age)?,
        Command::Remove { username } => accounts.delete_user(&viewer, username)?,
    }
    Ok(Verdict::Success)
}

pub(super) fn print_token(site: &Site, accounts: &Accounts, username: &str, max_age: Option<Duration>) -> Result<()> {
    let user =
        accounts.user(&Principal::service(), username)?.with_context(|| format!("there is no user {username}"))?;
    let lifetime = max_age.or(site.config.token_lifetime()).filter(|age| !age.is_zero());
    print(&(site.keys()?.issue(&user, lifetime)? + "\n"))
}
