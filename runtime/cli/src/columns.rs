//! Formats tables as plain text.

/// Returns the rows as lines, with each column padded to its widest cell.
///
/// Control characters are replaced, because cells may come from other nodes and mustn't send escape sequences to the
/// terminal.
pub(crate) fn align_columns<const N: usize>(rows: &[[String; N]]) -> String {
    let mut widths = [0_usize; N];
    for row in rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = (*width).max(cell.chars().count());
        }
    }

    let mut text = String::new();
    for row in rows {
        let line: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{:width$}  ", printable(cell))).collect();
        text.push_str(line.trim_end());
        text.push('\n');
    }
    text
}

/// Returns `text` with a space in place of each control character.
pub(crate) fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}
