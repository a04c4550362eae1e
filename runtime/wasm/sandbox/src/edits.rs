//! The edits that a guest has made to a whole group of series, which the host applies to each series of the group.
//!
//! A *guest* is a running WebAssembly module. A *group* is the series that share one plan, because they agree in all that
//! the guest has said its plans depend on.

use ccrt_message::HOST_TAG;

use crate::bindings::types::Edit;

/// The most bytes in one list. The host keeps the lists, outside the guest's memory limit.
const MAX_BYTES: usize = 16 << 10;

/// A list of edits that is valid for the group's own series, which has only the declared labels.
#[derive(Default)]
pub(crate) struct GroupEdits {
    edits: Vec<Edit>,
    /// `true` if an edit sets or removes the host name.
    replaces_host: bool,
    /// The number of bytes that `edits` takes in memory.
    bytes: usize,
}

impl GroupEdits {
    /// Returns these edits followed by `further`. The error says that the list is too long.
    pub(crate) fn followed_by(&self, further: &[Edit]) -> Result<Self, String> {
        let bytes = self.bytes + further.iter().map(edit_bytes).sum::<usize>();
        if bytes > MAX_BYTES {
            return Err(format!("the edits of a shared plan take more than {MAX_BYTES} bytes"));
        }
        let replaces_host = self.replaces_host || further.iter().any(is_edit_of_host);
        Ok(Self { edits: [&self.edits[..], further].concat(), replaces_host, bytes })
    }

    pub(crate) fn as_slice(&self) -> &[Edit] {
        &self.edits
    }

    pub(crate) fn replaces_host(&self) -> bool {
        self.replaces_host
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }
}

fn is_edit_of_host(edit: &Edit) -> bool {
    match edit {
        Edit::SetTag(tag) => tag.key == HOST_TAG,
        Edit::RemoveTag(key) => key == HOST_TAG,
        _ => false,
    }
}

fn edit_bytes(edit: &Edit) -> usize {
    let text_bytes = match edit {
        Edit::Rename(text) | Edit::RemoveTag(text) | Edit::RemoveMeta(text) => text.len(),
        Edit::SetTag(label) | Edit::SetMeta(label) => label.key.len() + label.value.len(),
        Edit::SetField(field) => field.key.len(),
    };
    size_of::<Edit>() + text_bytes
}
