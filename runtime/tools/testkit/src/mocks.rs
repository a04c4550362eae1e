//! What stands in for files, programs, servers and native collectors. The grants apply as ever.

use std::collections::BTreeMap;
use std::path::{Component, Path};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use ccrt_capabilities::{
    CallLimits, CapabilityBackend, CapabilityError, CapabilityErrorKind, FileSystemSpace, GrantedCommand, Grants,
    GuestHttpRequest, GuestHttpResponse, ProgramOutput,
};
use ccrt_config::{ConfigError, ConfigNode, ConfigValue, ObjectReader};
use ccrt_message::Message;
use ccrt_system::lock;

/// `None` takes away what an earlier round had.
type Mocked<T> = BTreeMap<String, Option<T>>;

#[derive(Clone, Default)]
pub(crate) struct Mocks {
    files: Mocked<String>,
    statfs: Mocked<FileSystemSpace>,
    commands: Mocked<ProgramOutput>,
    http: Mocked<GuestHttpResponse>,
    tcp: Mocked<bool>,
    collectors: Mocked<Arc<[Message]>>,
    /// The grants that reach all of these.
    grants: Grants,
}

fn section<T>(
    keys: &mut ObjectReader<'_>,
    key: &'static str,
    mut read: impl FnMut(&str, &ConfigNode) -> Result<(String, T), ConfigError>,
) -> Result<Mocked<T>, ConfigError> {
    let entry = |(name, node): &(String, ConfigNode)| match node.json() {
        ConfigValue::Null => Ok((name.clone(), None)),
        _ => read(name, node).map(|(name, mock)| (name, Some(mock))),
    };
    keys.entries(key)?.iter().map(entry).collect()
}

/// Text as it is, and any other JSON as its text.
fn content(node: &ConfigNode) -> String {
    node.get().unwrap_or_else(|_| node.to_json())
}

/// A mock that is either its main text, or an object with `keys`.
fn text_or<T>(
    node: &ConfigNode,
    plain: impl FnOnce(Vec<u8>) -> T,
    detailed: impl FnOnce(&mut ObjectReader<'_>) -> Result<T, ConfigError>,
) -> Result<T, ConfigError> {
    let ConfigValue::Object(_) = node.json() else { return Ok(plain(content(node).into())) };
    let mut keys = node.table()?;
    detailed(&mut keys).inspect(|_| keys.finish())
}

fn response(keys: &mut ObjectReader<'_>) -> Result<GuestHttpResponse, ConfigError> {
    let headers = keys.entries("headers")?.iter().map(|(name, value)| (name.to_lowercase(), content(value)));
    let status = keys.optional::<usize>("status")?.map_or(200, |status| status.min(999) as u16);
    Ok(GuestHttpResponse {
        status,
        headers: headers.collect(),
        body: keys.child("body").map(content).unwrap_or_default().into(),
    })
}

fn finished(keys: &mut ObjectReader<'_>) -> Result<ProgramOutput, ConfigError> {
    let exit_code = keys.or_default::<usize>("exit_code")?.min(255) as i32;
    Ok(ProgramOutput {
        exit_code,
        output: keys.child("output").map(content).unwrap_or_default().into(),
        errors: keys.or_default("errors")?,
    })
}

fn space(node: &ConfigNode) -> Result<FileSystemSpace, ConfigError> {
    let mut keys = node.table()?;
    let mut count = |key| keys.or_default::<usize>(key).map(|count| count as u64);
    let total_bytes = count("total_bytes")?;
    let free_bytes = count("free_bytes")?;
    let available_bytes = count("available_bytes")?;
    let space = FileSystemSpace {
        total_bytes,
        free_bytes,
        available_bytes,
        total_files: count("total_files")?,
        free_files: count("free_files")?,
    };
    keys.finish();
    Ok(space)
}

impl Mocks {
    pub(crate) fn read(keys: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let mut grants = Grants::default();
        let as_node = |name: &str, node: &ConfigNode| node.with_json(ConfigValue::Text(name.into()));
        let path = |name: &str, node: &ConfigNode, granted: &mut Vec<String>| {
            if !name.starts_with('/') || Path::new(name).components().any(|part| part == Component::ParentDir) {
                return Err(node.key_problem("expected an absolute path without \"..\""));
            }
            granted.push(Grants::exactly(name));
            Ok(name.to_owned())
        };
        Ok(Self {
            files: section(keys, "files", |name, node| Ok((path(name, node, &mut grants.files)?, content(node))))?,
            statfs: section(keys, "statfs", |name, node| Ok((path(name, node, &mut grants.statfs)?, space(node)?)))?,
            commands: section(keys, "commands", |name, node| {
                grants.commands.push((
                    name.into(),
                    GrantedCommand { program: name.into(), arguments: Vec::new(), input: String::new() },
                ));
                Ok((
                    name.into(),
                    text_or(node, |output| ProgramOutput { output, ..ProgramOutput::default() }, finished)?,
                ))
            })?,
            http: section(keys, "http", |url, node| {
                grants.http.push(Grants::origin(&as_node(url, node))?);
                Ok((
                    url.into(),
                    text_or(
                        node,
                        |body| GuestHttpResponse { status: 200, body, ..GuestHttpResponse::default() },
                        response,
                    )?,
                ))
            })?
            .into_iter()
            .map(|(url, mock)| (url.trim_end_matches('/').into(), mock))
            .collect(),
            tcp: section(keys, "tcp", |name, node| {
                let (host, port) = Grants::endpoint(&as_node(name, node))?;
                grants.tcp.push((host.clone(), port));
                Ok((format!("{host}:{port}"), node.get()?))
            })?,
            collectors: section(keys, "collectors", |name, node| {
                grants.collectors.push((name.into(), node.clone()));
                Ok((
                    name.into(),
                    crate::compare::parse(node.get::<String>()?.as_bytes(), 0).map_err(|bad| node.problem(bad))?.into(),
                ))
            })?,
            grants,
        })
    }

    /// For a case that names no grants of its own.
    pub(crate) fn grant(&self, grants: &mut Grants) {
        let Grants { files, statfs, commands, http, tcp, collectors } = self.grants.clone();
        grants.files.extend(files);
        grants.statfs.extend(statfs);
        grants.commands.extend(commands);
        grants.http.extend(http);
        grants.tcp.extend(tcp);
        grants.collectors.extend(collectors);
    }
}

/// The mocks that are in force.
#[derive(Default)]
pub(crate) struct Mocking(Mutex<Mocks>);

impl Mocking {
    fn current(&self) -> MutexGuard<'_, Mocks> {
        lock(&self.0)
    }

    /// Files become real ones below `root`, so that the guest meets the real checks.
    pub(crate) fn apply(&self, changes: &Mocks, root: &Path) -> std::io::Result<()> {
        let below = |path: &str| {
            Path::new(path)
                .components()
                .filter(|part| matches!(part, Component::Normal(_)))
                .fold(root.to_owned(), |path, part| path.join(part))
        };
        for (path, text) in &changes.files {
            match (below(path), text) {
                (path, Some(text)) => {
                    std::fs::create_dir_all(path.parent().unwrap_or(root)).and_then(|()| std::fs::write(path, text))?
                }
                (path, None) if path.is_file() => std::fs::remove_file(path)?,
                _ => {}
            }
        }
        changes
            .statfs
            .keys()
            .map(|path| below(path))
            .filter(|path| !path.exists())
            .try_for_each(std::fs::create_dir_all)?;
        let mut current = self.current();
        current.statfs.extend(changes.statfs.clone());
        current.commands.extend(changes.commands.clone());
        current.http.extend(changes.http.clone());
        current.tcp.extend(changes.tcp.clone());
        current.collectors.extend(changes.collectors.clone());
        Ok(())
    }
}

fn find<T: Clone>(mocked: &Mocked<T>, name: &str) -> Result<T, CapabilityError> {
    mocked.get(name).cloned().flatten().ok_or_else(|| {
        CapabilityError::new(CapabilityErrorKind::NotFound, format_args!("the case has no mock for {name}"))
    })
}

impl CapabilityBackend for Mocking {
    fn statfs(&self, path: &str, _: &Path) -> Result<FileSystemSpace, CapabilityError> {
        find(&self.current().statfs, path)
    }

    fn run(&self, name: &str, _: &GrantedCommand, _: CallLimits) -> Result<ProgramOutput, CapabilityError> {
        find(&self.current().commands, name)
    }

    fn fetch(&self, request: &GuestHttpRequest, _: CallLimits) -> Result<GuestHttpResponse, CapabilityError> {
        find(&self.current().http, request.url.trim_end_matches('/'))
    }

    fn connect(&self, host: &str, port: u16, _: Duration) -> Result<(), CapabilityError> {
        find(&self.current().tcp, &format!("{host}:{port}"))?
            .then_some(())
            .ok_or_else(|| CapabilityError::new(CapabilityErrorKind::Other, "Connection refused"))
    }

    fn readings(&self, collector: &str, _: Duration) -> Result<Arc<[Message]>, CapabilityError> {
        find(&self.current().collectors, collector)
    }
}
