//! Carries out cc-backend's flags for one-time tasks, such as `-add-user`.
//!
//! cc-backend is ClusterCockpit's web server, whose command line `runtime server` also accepts.

use anyhow::{Context, Result, bail};
use ccrt_accounts::{Accounts, Principal, Role, User};
use ccrt_jobs::JobService;

use super::archive::{DEFAULT_WORKERS, import_jobs};
use super::setup::ServerSetup;
use super::user::print_token;
use crate::outcome::CommandOutcome;

/// The flags that `runtime server` accepts for compatibility with cc-backend. Most ask for a one-time task.
/// With a task among them and without `-server`, the program stops once the tasks are done.
#[derive(clap::Args)]
#[command(next_help_heading = "cc-backend's flags")]
pub(super) struct BackendFlags {
    /// Serve, after whatever the other flags ask for
    #[arg(long)]
    server: bool,
    /// Like `runtime user add`
    #[arg(long, value_name = "NAME:ROLES:PASSWORD")]
    add_user: Option<String>,
    /// Like `runtime user remove`
    #[arg(long, value_name = "NAME")]
    del_user: Option<String>,
    /// Like `runtime user token`
    #[arg(long, value_name = "NAME")]
    jwt: Option<String>,
    /// Like `runtime archive import`
    #[arg(long)]
    init_db: bool,
    /// Import single jobs
    #[arg(long, value_name = "META:DATA", value_delimiter = ',')]
    import_job: Vec<String>,
    /// Bring the database up to date, as every start does
    #[arg(long)]
    migrate_db: bool,
    /// Do the other flags' work, and stop
    #[arg(long, hide = true)]
    no_server: bool,
    /// Add the LDAP directory's users
    #[arg(long)]
    sync_ldap: bool,
    /// Accepted without effect
    #[arg(long, hide = true)]
    dev: bool,
    /// Likewise
    #[arg(long, hide = true)]
    gops: bool,
}

impl BackendFlags {
    /// Returns true if the server is to run after the tasks.
    pub(super) fn should_serve(&self) -> bool {
        let has_task = self.add_user.is_some()
            || self.del_user.is_some()
            || self.jwt.is_some()
            || self.init_db
            || self.migrate_db
            || self.sync_ldap
            || !self.import_job.is_empty();
        self.server || !(has_task || self.no_server)
    }

    /// Does the tasks that the flags ask for. The outcome is a failure if a job couldn't be imported.
    pub(super) fn run_tasks(
        &self,
        setup: &ServerSetup,
        service: &JobService,
        accounts: &Accounts,
    ) -> Result<CommandOutcome> {
        if let Some(description) = &self.add_user {
            add_user(accounts, description)?;
        }
        if let Some(name) = &self.del_user {
            accounts.delete_user(&Principal::service(), name)?;
        }
        if self.sync_ldap {
            setup.config.sync_ldap_users(accounts)?;
        }
        if let Some(name) = &self.jwt {
            let max_age = None;
            print_token(setup, accounts, name, max_age)?;
        }

        let mut outcome = CommandOutcome::Success;
        if self.init_db {
            let other_archive = None;
            outcome = import_jobs(service, other_archive, DEFAULT_WORKERS)?;
        }
        for paths in &self.import_job {
            if let Err(error) = import_job(service, paths) {
                tracing::error!("{paths}: {error}");
                outcome = CommandOutcome::Failure;
            }
        }
        Ok(outcome)
    }
}

/// Adds the user that `NAME:ROLES:PASSWORD` describes. The password may contain colons.
fn add_user(accounts: &Accounts, description: &str) -> Result<()> {
    let parts: Vec<_> = description.splitn(3, ':').collect();
    let [name, roles, password] = parts[..] else {
        bail!("-add-user takes NAME:ROLES:PASSWORD");
    };
    let roles = roles.split(',').map(str::parse::<Role>).collect::<Result<_, _>>().map_err(anyhow::Error::msg)?;
    let user = User { username: name.into(), roles, ..User::default() };
    accounts.add_user(&Principal::service(), &user, password)?;
    Ok(())
}

/// Imports one job. `paths` has the paths of its `meta.json` and of its data, with a colon between them.
fn import_job(service: &JobService, paths: &str) -> Result<()> {
    let (meta, data) = paths.split_once(':').context("expected META:DATA")?;
    let job = service.add_job(&std::fs::read(meta)?, std::fs::read(data)?)?;
    service.register_archived_jobs(&[job])?;
    Ok(())
}
