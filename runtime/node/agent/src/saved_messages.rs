//! The files in which a stopping agent leaves messages for its next start: those that wait for modules, and the samples
//! of open windows.
//!
//! Format 1 is text. Its first line is [`FIRST_LINE`]. Each section begins with `# ` and a line of JSON, and goes on with
//! line protocol in nanoseconds, in which tags that start with `__meta.` are meta.

use std::io;
use std::path::Path;

use ccrt_message::line_protocol::{LineReader, LineWriter, MetaAsTags, Precision, ReadOptions, WriteOptions};
use ccrt_message::{Batch, Message, SeriesTable};
use ccrt_system::files::{error_with_path, remove_file, replace_private_file};
use serde::Serialize;
use serde::de::DeserializeOwned;

const FIRST_LINE: &str = "# ccrt saved messages, format 1\n";
const SECTION_START: &str = "# ";
const META_PREFIX: &str = "__meta.";

/// Messages that belong together, with what their owner has to know about them.
pub(crate) struct SavedSection<H> {
    pub(crate) header: H,
    pub(crate) messages: Vec<Message>,
}

/// Writes `sections` to the file at `path`, and syncs it. A file that this release can't read is never replaced.
pub(crate) fn save_sections<H: Serialize>(path: &Path, sections: &[SavedSection<H>]) -> io::Result<()> {
    read_body(path)?;
    let meta = MetaAsTags::Prefixed(META_PREFIX.into());
    let mut writer = LineWriter::new(WriteOptions { precision: Precision::Nanoseconds, meta });
    let mut table = SeriesTable::default();
    let mut text = FIRST_LINE.as_bytes().to_vec();
    for SavedSection { header, messages } in sections {
        text.extend(format!("{SECTION_START}{}\n", serde_json::to_string(header)?).bytes());
        let mut batch = Batch::default();
        for message in messages {
            batch.push_message(message, &mut table);
        }
        let too_long = writer.write(&batch, &table, &mut text);
        if too_long > 0 {
            tracing::error!("{}: {too_long} messages are lost, because their lines are too long", path.display());
        }
    }
    replace_private_file(path, &text).map_err(error_with_path(path))
}

/// Reads and removes the file at `path`. `None` means that there is none. Damaged lines are logged and left out.
pub(crate) fn take_sections<H: DeserializeOwned>(path: &Path) -> io::Result<Option<Vec<SavedSection<H>>>> {
    let Some(body) = read_body(path)? else { return Ok(None) };
    let options = ReadOptions { precision: Some(Precision::Nanoseconds), meta_prefix: Some(META_PREFIX.into()) };
    let mut reader = LineReader::new(options);
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    let mut sections = Vec::<SavedSection<H>>::new();
    let mut damaged_lines = 0;
    for line in body.split_inclusive(|&byte| byte == b'\n') {
        if let Some(json) = line.strip_prefix(SECTION_START.as_bytes())
            && let Ok(header) = serde_json::from_slice(json)
        {
            sections.push(SavedSection { header, messages: Vec::new() });
            continue;
        }
        batch.clear();
        // A line without its end may have lost digits.
        if line.ends_with(b"\n") {
            reader.read_all(line, 0, &mut table, &mut batch);
        }
        match (sections.last_mut(), batch.messages(&table).next()) {
            (Some(section), Some(message)) => section.messages.push(message),
            _ => damaged_lines += 1,
        }
    }

    if damaged_lines > 0 {
        tracing::error!("{}: {damaged_lines} lines are damaged, and are lost", path.display());
    }
    remove_file(path).map_err(error_with_path(path))?;
    Ok(Some(sections))
}

/// Returns what follows the first line of the file at `path`, or `None` if there is no file.
fn read_body(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let mut content = match std::fs::read(path) {
        Ok(content) => content,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(error_with_path(path)(error)),
    };
    if !content.starts_with(FIRST_LINE.as_bytes()) {
        return Err(error_with_path(path)(io::Error::other(
            "it is damaged or from a later release, and is left alone",
        )));
    }
    Ok(Some(content.split_off(FIRST_LINE.len())))
}
