//! `runtime server`, with cc-backend's flags.

pub(crate) mod archive;
mod crew;
mod first_start;
mod site;
pub(crate) mod user;

use std::sync::Arc;

use anyhow::{Context, Result};
use ccrt_accounts::{Accounts, Principal, Role, User};
use ccrt_http::JobServer;
use ccrt_jobs::JobService;

use self::first_start::EmbeddedAgent;
use self::site::{Location, Site};
use crate::serving::{lasting_surroundings, serve_until_stopped};
use crate::surroundings::surroundings;
use crate::{Verdict, print};

#[derive(clap::Args)]
#[command(version)]
pub(crate) struct Options {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    location: Location,
    /// Listen here, whatever the configuration says
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    #[command(flatten)]
    errands: Errands,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Validate the configuration, with its rules and modules, and the clusters of an archive on this machine
    Check,
}

/// With any of these and without `-server`, it stops once they are done.
#[derive(clap::Args)]
#[command(next_help_heading = "cc-backend's flags")]
struct Errands {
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

impl Errands {
    fn leave_it_to_serve(&self) -> bool {
        let names = [&self.add_user, &self.del_user, &self.jwt];
        self.server
            || names.iter().all(|name| name.is_none())
                && !self.init_db
                && !self.migrate_db
                && !self.no_server
                && !self.sync_ldap
                && self.import_job.is_empty()
    }

    fn run(&self, site: &Site, service: &JobService, accounts: &Accounts) -> Result<Verdict> {
        if let Some(text) = &self.add_user {
            let [name, roles, password] = text
                .splitn(3, ':')
                .collect::<Vec<_>>()
                .try_into()
                .ok()
                .context("-add-user takes NAME:ROLES:PASSWORD")?;
            let roles =
                roles.split(',').map(str::parse::<Role>).collect::<Result<_, _>>().map_err(anyhow::Error::msg)?;
            accounts.add_user(
                &Principal::service(),
                &User { username: name.into(), roles, ..User::default() },
                password,
            )?;
        }
        if let Some(name) = &self.del_user {
            accounts.delete_user(&Principal::service(), name)?;
        }
        self.sync_ldap.then(|| site.config.sync_directory(accounts)).transpose()?;
        if let Some(name) = &self.jwt {
            user::print_token(site, accounts, name, None)?;
        }
        let indexed = if self.init_db { archive::index(service, None, archive::WORKERS)? } else { Verdict::Success };
        Ok(Verdict::success_if([indexed, archive::add_jobs(service, &self.import_job)] == [Verdict::Success; 2]))
    }
}

pub(crate) fn server(options: &Options) -> Result<Verdict> {
    crate::daemon::outlast_full_files()?;
    let mut site = Site::read(&options.location, options.listen.as_deref())?;
    if options.command.is_some() {
        return check(&site);
    }
    let serves = options.errands.leave_it_to_serve();
    if serves {
        site.config.bind()?;
    }
    site.become_its_user()?;
    let is_first_start = serves && !site.has_file;
    if is_first_start {
        first_start::describe_this_machine(&site.config.jobs.archive)?;
    }
    let service = Arc::new(JobService::open(site.config.jobs.clone())?);
    let accounts = Accounts::new(service.database.sqlite());
    let verdict = options.errands.run(&site, &service, &accounts)?;
    if !serves {
        return Ok(verdict);
    }
    if service.clusters.0.is_empty() {
        tracing::warn!("{} has no cluster; `runtime archive import FILE` adds a cluster.json", service.config.archive);
    }
    let hooks = site.config.engine.hooks(lasting_surroundings())?;
    let keys = site.keys()?;
    let url = site.config.url();
    let start = || {
        let server = JobServer::start(site.config, service.clone(), accounts.clone(), hooks, keys)?;
        let agent = is_first_start.then(|| EmbeddedAgent::start(server.store().clone())).transpose()?;
        is_first_start.then(|| first_start::appoint_administrator(&accounts, &url)).transpose()?;
        Ok((agent, server))
    };
    serve_until_stopped(start, |(agent, server)| {
        drop(agent);
        server.stop()
    })
}

fn check(Site { config, .. }: &Site) -> Result<Verdict> {
    config.engine.hooks(surroundings(None))?;
    let place = &config.jobs.archive;
    let clusters = match place.path().filter(|path| path.exists()) {
        Some(_) => {
            ccrt_jobs::JobArchive::inspect(place)?.clusters()?.0.into_iter().map(|cluster| cluster.name).collect()
        }
        None => vec!["not read".to_owned()],
    };
    let rows = [
        ("address", config.url()),
        ("database", config.jobs.database.display().to_string()),
        ("archive", place.to_string()),
        ("clusters", clusters.join(" ")),
        ("store", config.engine.options.directory.display().to_string()),
    ];
    print(&rows.map(|(what, value)| format!("{what:<9} {value}\n")).concat()).map(|()| Verdict::Success)
}
