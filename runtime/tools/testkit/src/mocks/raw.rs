//! Mirrors the keys of a case's JSON file that describe mocks.
//!
//! A *mock* is a fixed answer to a call of the module under test. A *round* is one step of a test: an interval of
//! input, or one call of a collector.

use ccrt_capabilities::{FileSystemSpace, GuestHttpResponse, ProgramOutput};
use ccrt_config::{ConfigError, ConfigNode, ConfigValue, Entries, FromNode, Located, config_field};
use schemars::{JsonSchema, json_schema};
use serde::Deserialize;

/// The mocks of one kind, by their name. `null` in place of a mock removes the mock of an earlier round.
pub(super) type MockEntries<T> = Entries<Located<Option<T>>>;

/// The mocks of a test case, or the changes to them at the beginning of a round, as written in the case's file.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct RawMockConfig {
    /// The content of each file, by its absolute path.
    pub(super) files: MockEntries<MockText>,
    /// The size and usage of each file system, by an absolute path in it.
    pub(super) statfs: MockEntries<RawStatfsMockConfig>,
    /// The result of each command, by the command's name in the grants.
    pub(super) commands: MockEntries<CommandMock>,
    /// The response to each URL.
    pub(super) http: MockEntries<HttpResponseMock>,
    /// True for each `HOST:PORT` that accepts connections, and false for each that refuses them.
    pub(super) tcp: MockEntries<bool>,
    /// The readings of each native collector, as line protocol.
    pub(super) collectors: MockEntries<String>,
    /// The rows of each table by their key, each with the text of its columns. A round changes only the rows that it
    /// names, and `null` removes a row or empties a table.
    pub(super) tables: MockEntries<RawMockRows>,
}

/// The rows of a table by their key, as written in the case's file.
pub(crate) type RawMockRows = Entries<Option<Entries<Option<MockText>>>>;

/// The text of a mocked file, output or body. The case's file gives it as a string, or as any other JSON value, which
/// is then serialized so that a JSON body needs no escaping.
#[derive(Default)]
pub(crate) struct MockText(pub(super) String);

impl FromNode for MockText {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.value() {
            ConfigValue::Text(text) => Ok(Self(text.clone())),
            _ => Ok(Self(node.to_json())),
        }
    }
}

config_field!(MockText, |_| json_schema!({}));

impl MockText {
    fn into_bytes(self) -> Vec<u8> {
        self.0.into_bytes()
    }
}

/// The size and usage of a mocked file system, as written in the case's file. A figure that is left out is 0.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(super) struct RawStatfsMockConfig {
    /// The size of the file system in bytes.
    total_bytes: u64,
    /// The number of free bytes.
    free_bytes: u64,
    /// The number of free bytes that an ordinary user may use.
    available_bytes: u64,
    /// The number of inodes.
    total_files: u64,
    /// The number of free inodes.
    free_files: u64,
}

impl From<RawStatfsMockConfig> for FileSystemSpace {
    fn from(raw_config: RawStatfsMockConfig) -> Self {
        let RawStatfsMockConfig { total_bytes, free_bytes, available_bytes, total_files, free_files } = raw_config;
        Self { total_bytes, free_bytes, available_bytes, total_files, free_files }
    }
}

/// The result of a mocked command. It is written as [`RawCommandMockConfig`], or as the command's output alone.
pub(super) struct CommandMock(pub(super) ProgramOutput);

/// The result of a mocked command, as written in the case's file in its long form.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
struct RawCommandMockConfig {
    /// The exit code, up to 255. The default is 0.
    exit_code: usize,
    /// The text that the command prints on stdout.
    output: MockText,
    /// The text that the command prints on stderr.
    errors: String,
}

impl FromNode for CommandMock {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let raw_config = match node.value() {
            ConfigValue::Object(_) => node.deserialize()?,
            _ => RawCommandMockConfig { output: node.get()?, ..RawCommandMockConfig::default() },
        };
        let exit_code = raw_config.exit_code.min(255) as i32;
        Ok(Self(ProgramOutput { exit_code, output: raw_config.output.into_bytes(), errors: raw_config.errors }))
    }
}

config_field!(CommandMock, |generator| {
    json_schema!({"if": {"type": "object"}, "then": generator.subschema_for::<RawCommandMockConfig>()})
});

/// A mocked HTTP response. It is written as [`RawHttpResponseMockConfig`], or as the body alone.
pub(super) struct HttpResponseMock(pub(super) GuestHttpResponse);

/// A mocked HTTP response, as written in the case's file in its long form.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
struct RawHttpResponseMockConfig {
    /// The value of each header, by its name.
    headers: Entries<MockText>,
    /// The status code, up to 999. The default is 200.
    status: Option<usize>,
    /// The body of the response.
    body: MockText,
}

impl FromNode for HttpResponseMock {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let raw_config = match node.value() {
            ConfigValue::Object(_) => node.deserialize()?,
            _ => RawHttpResponseMockConfig { body: node.get()?, ..RawHttpResponseMockConfig::default() },
        };
        let status = raw_config.status.unwrap_or(200).min(999) as u16;
        let Entries(headers) = raw_config.headers;
        let headers = headers.into_iter().map(|(name, MockText(value))| (name.to_lowercase(), value)).collect();
        Ok(Self(GuestHttpResponse { status, headers, body: raw_config.body.into_bytes() }))
    }
}

config_field!(HttpResponseMock, |generator| {
    json_schema!({"if": {"type": "object"}, "then": generator.subschema_for::<RawHttpResponseMockConfig>()})
});
