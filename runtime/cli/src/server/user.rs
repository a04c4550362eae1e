//! Implements `runtime user`. It works on the database, whether or not the server runs.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ccrt_accounts::{Accounts, Principal, Role, User, UserChange};
use ccrt_jobs::JobDatabase;

use super::setup::{ServerConfigArgs, ServerSetup};
use crate::columns::align_columns;
use crate::outcome::CommandOutcome;
use crate::text_io::print;
use crate::value_parsers::parse_duration;

/// The number of random bytes in a generated password.
const PASSWORD_BYTES: usize = 15;

/// The arguments of `runtime user`.
#[derive(clap::Args)]
pub(crate) struct UserArgs {
    #[command(subcommand)]
    command: UserSubcommand,
    #[command(flatten)]
    config_args: ServerConfigArgs,
}

/// The subcommands of `runtime user`.
#[derive(clap::Subcommand)]
enum UserSubcommand {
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
        password: NewPasswordArgs,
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
        password: NewPasswordArgs,
    },
    /// Print a token with a user's roles
    Token {
        username: String,
        /// How long it lasts [default: auth.jwts.max-age]
        #[arg(long, value_name = "TIME", value_parser = parse_duration)]
        max_age: Option<Duration>,
    },
    /// Remove a user; their jobs stay
    Remove { username: String },
}

/// The argument that says where a new password comes from.
#[derive(clap::Args)]
struct NewPasswordArgs {
    /// Read the password from stdin instead
    #[arg(long)]
    password_stdin: bool,
}

impl NewPasswordArgs {
    /// Calls `store` with the first line of stdin, or else with a random password, which is printed once it is stored.
    fn set_with(&self, store: impl FnOnce(&str) -> ccrt_jobs::Result<()>) -> Result<()> {
        if self.password_stdin {
            let password = match std::io::stdin().lines().next() {
                Some(line) => line?,
                None => String::new(),
            };
            ensure!(!password.is_empty(), "stdin has no password");
            return Ok(store(&password)?);
        }

        let password = random_password()?;
        store(&password)?;
        print(&(password + "\n"))
    }
}

pub(super) fn random_password() -> Result<String> {
    Ok(ccrt_auth::random_text(PASSWORD_BYTES)?)
}

pub(crate) fn user(args: &UserArgs) -> Result<CommandOutcome> {
    let setup = ServerSetup::read(&args.config_args, None)?;
    setup.drop_privileges()?;
    let accounts = Accounts::new(JobDatabase::open(&setup.config.jobs.database)?.sqlite());
    let principal = Principal::service();

    match &args.command {
        UserSubcommand::Add { username, roles, projects, name, email, password } => {
            let user = User {
                username: username.clone(),
                name: name.clone().unwrap_or_default(),
                email: email.clone().unwrap_or_default(),
                roles: roles.iter().copied().collect(),
                projects: projects.clone(),
                ..User::default()
            };
            // An account for a program gets no password unless one is given.
            if *roles == [Role::Api] && !password.password_stdin {
                let no_password = "";
                accounts.add_user(&principal, &user, no_password)?;
            } else {
                password.set_with(|password| accounts.add_user(&principal, &user, password))?;
            }
        }
        UserSubcommand::List => print(&format_users(accounts.users(&principal)?))?,
        UserSubcommand::Edit { username, add_role, remove_role, add_project, remove_project } => {
            let mut changes: Vec<_> = add_role.iter().copied().map(UserChange::AddRole).collect();
            changes.extend(remove_role.iter().copied().map(UserChange::RemoveRole));
            changes.extend(add_project.iter().cloned().map(UserChange::AddProject));
            changes.extend(remove_project.iter().cloned().map(UserChange::RemoveProject));
            ensure!(!changes.is_empty(), "say what to change, such as --add-role api");
            for change in changes {
                accounts.change_user(&principal, username, change)?;
            }
        }
        UserSubcommand::Password { username, password } => {
            password.set_with(|text| accounts.change_user(&principal, username, UserChange::Password(text.into())))?;
        }
        UserSubcommand::Token { username, max_age } => print_token(&setup, &accounts, username, *max_age)?,
        UserSubcommand::Remove { username } => accounts.delete_user(&principal, username)?,
    }
    Ok(CommandOutcome::Success)
}

fn format_users(users: Vec<User>) -> String {
    let mut rows = vec![["USER", "ROLES", "PROJECTS", "LOGIN", "NAME"].map(String::from)];
    for user in users {
        let roles: Vec<_> = user.roles.iter().map(|role| role.as_str()).collect();
        rows.push([user.username, roles.join(","), user.projects.join(","), user.source.to_string(), user.name]);
    }
    align_columns(&rows)
}

/// Prints a token with a user's roles. A `max_age` of `None` means the configured lifetime, and zero means for ever.
pub(super) fn print_token(
    setup: &ServerSetup,
    accounts: &Accounts,
    username: &str,
    max_age: Option<Duration>,
) -> Result<()> {
    let user =
        accounts.user(&Principal::service(), username)?.with_context(|| format!("there is no user {username}"))?;
    let max_age = max_age.or(setup.config.token_lifetime());
    let lifetime = max_age.filter(|age| !age.is_zero());
    print(&(setup.token_keys()?.issue(&user, lifetime)? + "\n"))
}
