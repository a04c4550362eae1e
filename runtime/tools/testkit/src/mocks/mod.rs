//! Provides the mocks that stand in for files, programs, servers, native collectors and tables.
//!
//! A guest (a running WebAssembly module) needs a grant (a permission in its settings) to reach a mock, just as it does
//! to reach the real thing. Mocks may change at each round, which is one step of a test.

mod backend;
mod raw;
mod tables;

use std::collections::BTreeMap;
use std::path::{Component, Path};
use std::sync::Arc;

use ccrt_capabilities::{FileSystemSpace, GrantedCommand, Grants, GuestHttpResponse, ProgramOutput};
use ccrt_config::{ConfigError, ConfigNode, ConfigValue, Entries, Located};
use ccrt_message::Message;

pub(crate) use self::backend::MockBackend;
use self::raw::{CommandMock, HttpResponseMock, MockEntries, MockText, RawStatfsMockConfig};
pub(crate) use self::raw::{RawMockConfig, RawMockRows};
pub(crate) use self::tables::{MockRows, MockTables, read_rows};
use crate::lines::parse_messages;

/// The mocks of one kind, by their name. `None` removes the mock that an earlier round has set.
type MocksByName<T> = BTreeMap<String, Option<T>>;

/// The answers that a test gives to a guest's calls to the host: those that a case starts with, one round's changes, or
/// those in force. This is the checked form of [`RawMockConfig`].
#[derive(Clone, Default)]
pub(crate) struct MockSet {
    /// The content of each file, by its absolute path.
    files: MocksByName<String>,
    statfs: MocksByName<FileSystemSpace>,
    commands: MocksByName<ProgramOutput>,
    /// The response to each URL. The URLs have no trailing slash.
    http: MocksByName<GuestHttpResponse>,
    /// True for each `HOST:PORT` that accepts connections, and false for each that refuses them.
    tcp: MocksByName<bool>,
    /// The readings of each native collector, by its name.
    collectors: MocksByName<Arc<[Message]>>,
    tables: MocksByName<MockRows>,
    /// The grants that a guest needs to reach all of these mocks.
    grants: Grants,
}

impl MockSet {
    /// Checks the mocks of a case's file, and works out the grants for them.
    pub(crate) fn from_keys(raw_config: RawMockConfig) -> Result<Self, ConfigError> {
        let mut mocks = Self::default();
        mocks.add_files(raw_config.files)?;
        mocks.add_file_systems(raw_config.statfs)?;
        mocks.add_commands(raw_config.commands);
        mocks.add_http_responses(raw_config.http)?;
        mocks.add_tcp_endpoints(raw_config.tcp)?;
        mocks.add_collectors(raw_config.collectors)?;
        for (name, Located { value: rows, node }) in raw_config.tables.0 {
            mocks.grants.tables.push((name.clone(), node));
            mocks.tables.insert(name, rows.map(read_rows));
        }
        Ok(mocks)
    }

    /// Extends `grants` so that they reach every mock of this set.
    pub(crate) fn add_grants_to(&self, grants: &mut Grants) {
        let Grants { files, statfs, commands, http, tcp, collectors, tables, publish: _ } = self.grants.clone();
        grants.files.extend(files);
        grants.statfs.extend(statfs);
        grants.commands.extend(commands);
        grants.http.extend(http);
        grants.tcp.extend(tcp);
        grants.collectors.extend(collectors);
        grants.tables.extend(tables);
    }

    /// Makes this set's changes to `tables`.
    pub(crate) fn change_tables(&self, tables: &MockTables) {
        for (name, rows) in &self.tables {
            tables.change(name, rows.as_ref());
        }
    }

    fn add_files(&mut self, Entries(entries): MockEntries<MockText>) -> Result<(), ConfigError> {
        for (path, Located { value: content, node }) in entries {
            if content.is_some() {
                check_mock_path(&path, &node)?;
                self.grants.files.push(Grants::glob_for_path(&path));
            }
            self.files.insert(path, content.map(|MockText(text)| text));
        }
        Ok(())
    }

    fn add_file_systems(&mut self, Entries(entries): MockEntries<RawStatfsMockConfig>) -> Result<(), ConfigError> {
        for (path, Located { value: space, node }) in entries {
            if space.is_some() {
                check_mock_path(&path, &node)?;
                self.grants.statfs.push(Grants::glob_for_path(&path));
            }
            self.statfs.insert(path, space.map(FileSystemSpace::from));
        }
        Ok(())
    }

    fn add_commands(&mut self, Entries(entries): MockEntries<CommandMock>) {
        for (name, Located { value: result, .. }) in entries {
            if result.is_some() {
                let command =
                    GrantedCommand { program: name.as_str().into(), arguments: Vec::new(), input: String::new() };
                self.grants.commands.push((name.clone(), command));
            }
            self.commands.insert(name, result.map(|CommandMock(output)| output));
        }
    }

    fn add_http_responses(&mut self, Entries(mut entries): MockEntries<HttpResponseMock>) -> Result<(), ConfigError> {
        // Of two URLs that differ only by a slash at the end, the one with the slash sorts last and so counts.
        entries.sort_by(|(a, _), (b, _)| a.cmp(b));
        for (url, Located { value: response, node }) in entries {
            if response.is_some() {
                self.grants.http.push(Grants::read_origin(&key_as_node(&url, &node))?);
            }
            self.http.insert(url.trim_end_matches('/').into(), response.map(|HttpResponseMock(response)| response));
        }
        Ok(())
    }

    fn add_tcp_endpoints(&mut self, Entries(entries): MockEntries<bool>) -> Result<(), ConfigError> {
        for (mut address, Located { value: accepts_connections, node }) in entries {
            if accepts_connections.is_some() {
                let (host, port) = Grants::read_endpoint(&key_as_node(&address, &node))?;
                address = format!("{host}:{port}");
                self.grants.tcp.push((host, port));
            }
            self.tcp.insert(address, accepts_connections);
        }
        Ok(())
    }

    fn add_collectors(&mut self, Entries(entries): MockEntries<String>) -> Result<(), ConfigError> {
        for (name, Located { value: lines, node }) in entries {
            let Some(lines) = lines else {
                self.collectors.insert(name, None);
                continue;
            };
            let default_time = 0;
            let readings = parse_messages(lines.as_bytes(), default_time).map_err(|bad_line| node.error(bad_line))?;
            self.grants.collectors.push((name.clone(), node));
            self.collectors.insert(name, Some(readings.into()));
        }
        Ok(())
    }
}

/// Fails unless `path`, which is the key of `node`, is absolute and has no `..`.
fn check_mock_path(path: &str, node: &ConfigNode) -> Result<(), ConfigError> {
    if !path.starts_with('/') || Path::new(path).components().any(|part| part == Component::ParentDir) {
        return Err(node.key_error("expected an absolute path without \"..\""));
    }
    Ok(())
}

/// Returns an entry's key as a string node at the entry's place, for the functions that parse grants.
fn key_as_node(key: &str, entry: &ConfigNode) -> ConfigNode {
    entry.with_value(ConfigValue::Text(key.into()))
}
