//! The sinks `influxdb` and `influxasync`, which differ only in their defaults.

use std::time::Duration;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::line_protocol::Precision;
use ccrt_network::{Credentials, HostPort, Secret};

use crate::delivery::Defaults;
use crate::http::{LINE_PROTOCOL, Post};
use crate::transport::Kind;

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Kind, ConfigError> {
    read(options, Defaults { batch_size: 1000, ..Defaults::NETWORK })
}

pub(crate) fn configure_async(options: &mut ObjectReader<'_>) -> Result<Kind, ConfigError> {
    let interval = Duration::from_millis(options.count("flush_interval", 1000)?.min(u32::MAX as usize) as u64);
    let flush_delay = interval.min(options.time_limit("custom_flush_interval", interval)?);
    read(options, Defaults { batch_size: 5000, flush_delay, ..Defaults::NETWORK })
}

fn read(options: &mut ObjectReader<'_>, defaults: Defaults) -> Result<Kind, ConfigError> {
    let address = HostPort::read(options, "host", (None, Some(8086)))?;
    let database: String = options.required("database")?;
    let organization: String = options.or_default("organization")?;
    let user = options.optional::<String>("user")?;
    let password = Secret::read(options, "password")?;
    let user = user.filter(|user| !user.is_empty());
    let precision = options.parsed("precision")?.unwrap_or(Precision::Seconds);
    let mut url = address.url(options.or_default("ssl")?).map_err(|reason| options.node().key_problem(reason))?;
    let credentials = match options.child("api_version") {
        Some(version) if version.get::<usize>()? == 1 => {
            let unit = if precision == Precision::Microseconds { "u" } else { precision.symbol() };
            url.set_path("write");
            url.query_pairs_mut().extend_pairs([("db", &*database), ("precision", unit)]);
            password.map(|password| Credentials::Basic(user.unwrap_or_default(), password))
        }
        Some(version) if version.get::<usize>()? != 2 => return Err(version.expected("1 or 2")),
        _ => {
            url.set_path("api/v2/write");
            url.query_pairs_mut().extend_pairs([
                ("org", &*organization),
                ("bucket", &database),
                ("precision", precision.symbol()),
            ]);
            password.map(|password| Credentials::Token(user, password))
        }
    };
    let timeout = options.time_limit("http_request_timeout", Duration::from_secs(20))?;
    let mut post = Post::read(options, url, credentials.unwrap_or_default(), LINE_PROTOCOL, timeout)?;
    post.compresses = options.or_default("use_gzip")?;
    Kind::of_lines(post, precision, defaults, options)
}
