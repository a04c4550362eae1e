//! A case's settings and input, divided into rounds.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use ccrt_config::{ConfigError, ConfigNode, ConfigValue, ObjectReader, choose};
use ccrt_message::Message;
use ccrt_sandbox::{GuestKind, GuestSettings, Module};

use crate::compare::read_messages;
use crate::mocks::Mocks;

const SECOND: i64 = 1_000_000_000;
const DEFAULT_START: i64 = 1_700_000_000 * SECOND;
const MAX_ROUNDS: usize = 100_000;
const MAX_HWTHREADS: usize = 4096;

/// One interval, or one period of a collector.
#[derive(Clone, Default)]
pub(crate) struct Round {
    pub(crate) messages: Vec<Message>,
    /// What changes at its beginning.
    pub(crate) mocks: Mocks,
}

#[derive(Clone)]
pub(crate) struct Script {
    pub(crate) kind: GuestKind,
    pub(crate) settings: GuestSettings,
    pub(crate) hostname: String,
    /// Sockets, cores in each, and threads in each of those.
    pub(crate) topology: [usize; 3],
    /// In nanoseconds.
    pub(crate) start: i64,
    pub(crate) interval: i64,
    /// What is there before the guest starts.
    pub(crate) mocks: Mocks,
    /// There is at least one.
    pub(crate) rounds: Vec<Round>,
    pub(crate) tolerance: Option<f64>,
    pub(crate) failures: u64,
}

impl Script {
    pub(crate) fn read(name: &str, root: &ConfigNode, input: Option<&Path>, module: &Module) -> Result<Self> {
        let mut keys = root.table()?;
        let kinds: Vec<_> = module.description().kinds.iter().map(|&kind| (kind.to_string(), kind)).collect();
        let kind = match keys.child("kind") {
            Some(node) => *choose("kind", &node.get::<String>()?, &kinds).map_err(|message| node.problem(message))?,
            None => kinds[0].1,
        };
        let interval = keys.child("interval").map(ConfigNode::positive_duration).transpose()?;
        let start = keys.child("start").map(start_time).transpose()?;
        let round = |node: &ConfigNode| {
            let mut keys = node.table()?;
            Mocks::read(&mut keys).map(|mocks| Round { messages: Vec::new(), mocks }).inspect(|_| keys.finish())
        };
        let mut script = Self {
            settings: GuestSettings::read(name, &mut keys)?,
            hostname: keys.optional("hostname")?.unwrap_or_else(|| "n01".into()),
            topology: keys.child("topology").map_or(Ok([1, 2, 1]), topology)?,
            start: start.unwrap_or(DEFAULT_START),
            interval: interval.unwrap_or(Duration::from_secs(10)).as_nanos() as i64,
            mocks: Mocks::read(&mut keys)?,
            rounds: keys.or_default::<Vec<ConfigNode>>("rounds")?.iter().map(round).collect::<Result<_, _>>()?,
            tolerance: keys.child("tolerance").map(tolerance).transpose()?,
            failures: keys.or_default::<usize>("failures")? as u64,
            kind,
        };
        if keys.child("grants").is_none() {
            for mocks in std::iter::once(&script.mocks).chain(script.rounds.iter().map(|round| &round.mocks)) {
                mocks.grant(&mut script.settings.grants);
            }
        }
        keys.finish();
        let by_interval = kind == GuestKind::Aggregator || interval.is_some() || !script.rounds.is_empty();
        let messages = input.map(|path| read_messages(path, script.start)).transpose()?.unwrap_or_default();
        if let Some(first) =
            messages.iter().map(|message| message.time).min().filter(|_| by_interval && start.is_none())
        {
            script.start = first.saturating_sub(first.rem_euclid(script.interval));
        }
        script.distribute(messages, by_interval).map(|()| script)
    }

    fn distribute(&mut self, messages: Vec<Message>, by_interval: bool) -> Result<()> {
        self.rounds.resize_with(self.rounds.len().max(1), Round::default);
        for message in messages {
            let index =
                if by_interval { (message.time.saturating_sub(self.start) / self.interval).max(0) as usize } else { 0 };
            ensure!(index < MAX_ROUNDS, "the input spans more than {MAX_ROUNDS} intervals");
            self.rounds.resize_with(self.rounds.len().max(index + 1), Round::default);
            self.rounds[index].messages.push(message);
        }
        Ok(())
    }

    pub(crate) fn messages(&self) -> impl Iterator<Item = &Message> + Clone {
        self.rounds.iter().flat_map(|round| &round.messages)
    }

    /// When the round with this index begins.
    pub(crate) fn time_of(&self, round: usize) -> i64 {
        self.start.saturating_add(self.interval.saturating_mul(round as i64))
    }
}

fn start_time(node: &ConfigNode) -> Result<i64, ConfigError> {
    let nanoseconds = i64::try_from(node.get::<usize>()?).ok().and_then(|seconds| seconds.checked_mul(SECOND));
    nanoseconds.ok_or_else(|| node.expected("seconds since 1970"))
}

fn tolerance(node: &ConfigNode) -> Result<f64, ConfigError> {
    let number = if let ConfigValue::Number(digits) = node.json() { digits.parse().ok() } else { None };
    number.filter(|number| *number >= 0.0).ok_or_else(|| node.expected("a number, 0 or more"))
}

fn topology(node: &ConfigNode) -> Result<[usize; 3], ConfigError> {
    let mut keys: ObjectReader<'_> = node.table()?;
    let mut count = |key| Ok(keys.optional(key)?.unwrap_or(1));
    let counts = [count("sockets")?, count("cores")?, count("threads")?];
    keys.finish();
    let total = counts.iter().copied().fold(1, usize::saturating_mul);
    if total > MAX_HWTHREADS {
        Err(node.problem(format!("this is more than {MAX_HWTHREADS} hardware threads")))
    } else {
        Ok(counts)
    }
}
