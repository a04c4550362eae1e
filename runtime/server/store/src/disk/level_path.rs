//! The encoding of a level path, which the log and the snapshots share.
//!
//! A *level path* is the place of a series within its host, such as a socket or a core.

use crate::encoding::{ByteReader, PutEncoded};
use crate::memory::{LevelPath, TreeLevel};

/// Appends the number of levels, and then the type and the id of each level.
pub(super) fn write_level_path(bytes: &mut Vec<u8>, path: &LevelPath) {
    bytes.put_count(path.levels().len());
    for level in path.levels() {
        let (type_name, id) = level.type_and_id();
        bytes.put_text(type_name);
        bytes.put_text(id);
    }
}

/// Reads what [`write_level_path`] has written. Returns `None` if the bytes are damaged.
pub(super) fn read_level_path(reader: &mut ByteReader<'_>) -> Option<LevelPath> {
    let mut levels = Vec::new();
    for _ in 0..reader.count()? {
        let type_name = reader.text()?;
        let id = reader.text()?;
        levels.push(TreeLevel::new(type_name, id)?);
    }
    LevelPath::new(levels)
}
