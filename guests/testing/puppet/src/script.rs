//! Makes the interface's values from the script's bytes. Each function is named after the value that
//! it makes. Once the script has run out, every byte is 0, so that every choice is the first.
//!
//! The script is a sequence of arbitrary bytes from a fuzzer. The interface is the one between this WebAssembly
//! module and the host under test.

use std::cell::RefCell;
use std::collections::VecDeque;

use ccrt_guest::bindings::ccrt::guest::types::{Columns, Results};
use ccrt_guest::{Edit, Field, FieldType, Label, Message, Series, Value, ValueType};

/// The texts that most scripts get, so that keys collide and have special meanings.
const WORDS: [&str; 6] = ["value", "a", "t", "text", "ccrt.dropped", ""];
/// The floats that most scripts get, including those that the host must refuse.
const FLOATS: [f64; 8] = [1.0, 0.0, -1.0, 0.5, 1e3, f64::MAX, f64::INFINITY, f64::NAN];

thread_local! {
    /// The part of the script that hasn't been used yet.
    static BYTES: RefCell<VecDeque<u8>> = RefCell::default();
}

/// Replaces the script by the bytes that `hex` spells. Pairs that aren't hexadecimal are skipped.
pub(crate) fn load(hex: &str) {
    let pairs = (0..hex.len() / 2).filter_map(|index| hex.get(2 * index..2 * index + 2));
    BYTES.set(pairs.filter_map(|pair| u8::from_str_radix(pair, 16).ok()).collect());
}

pub(crate) fn byte() -> u8 {
    BYTES.with_borrow_mut(VecDeque::pop_front).unwrap_or(0)
}

pub(crate) fn flag() -> bool {
    byte() % 2 == 1
}

/// Returns a length from 0 to 3.
pub(crate) fn list_length() -> usize {
    (byte() % 4).into()
}

pub(crate) fn list<T>(item: impl FnMut() -> T) -> Vec<T> {
    std::iter::repeat_with(item).take(list_length()).collect()
}

/// Returns a list that should have `due` items. The six highest bytes give it 0 to 5 items instead.
pub(crate) fn answers<T>(due: usize, item: impl FnMut() -> T) -> Vec<T> {
    let length = match byte() {
        ..250 => due,
        choice => usize::from(choice - 250),
    };
    std::iter::repeat_with(item).take(length).collect()
}

/// Returns one of the [`WORDS`], or less often up to seven bytes of the script.
pub(crate) fn text() -> String {
    match byte() {
        choice @ ..192 => WORDS[usize::from(choice) % WORDS.len()].into(),
        choice => {
            let bytes: Vec<u8> = (0..choice % 8).map(|_| byte()).collect();
            String::from_utf8_lossy(&bytes).into()
        }
    }
}

/// Returns an id or a position, which is below 8 or else the largest possible.
pub(crate) fn index() -> u32 {
    let choice = byte();
    if choice == u8::MAX { u32::MAX } else { (choice % 8).into() }
}

/// Returns the bits of one of the [`FLOATS`], or less often eight bytes of the script.
pub(crate) fn bits() -> u64 {
    match byte() {
        choice @ ..192 => FLOATS[usize::from(choice) % FLOATS.len()].to_bits(),
        _ => u64::from_le_bytes(std::array::from_fn(|_| byte())),
    }
}

fn label() -> Label {
    Label::new(text(), text())
}

fn field_type() -> FieldType {
    let types = [ValueType::Float, ValueType::Int, ValueType::Uint, ValueType::Boolean, ValueType::Text];
    FieldType { key: text(), value_type: types[usize::from(byte()) % types.len()] }
}

fn field() -> Field {
    let FieldType { key, value_type } = field_type();
    let value = match value_type {
        ValueType::Float => Value::Float(f64::from_bits(bits())),
        ValueType::Int => Value::Int(bits().cast_signed()),
        ValueType::Uint => Value::Uint(bits()),
        ValueType::Boolean => Value::Boolean(flag()),
        ValueType::Text => Value::Text(text()),
    };
    Field { key, value }
}

pub(crate) fn edit() -> Edit {
    match byte() % 6 {
        0 => Edit::Rename(text()),
        1 => Edit::SetTag(label()),
        2 => Edit::RemoveTag(text()),
        3 => Edit::SetMeta(label()),
        4 => Edit::RemoveMeta(text()),
        _ => Edit::SetField(field_type()),
    }
}

pub(crate) fn series() -> Series {
    Series { name: text(), tags: list(label), meta: list(label), fields: list(field_type) }
}

pub(crate) fn message() -> Message {
    Message { name: text(), tags: list(label), meta: list(label), fields: list(field), time: bits().cast_signed() }
}

pub(crate) fn columns() -> Columns {
    let ids = list(index);
    Columns { times: answers(ids.len(), || bits().cast_signed()), values: answers(ids.len(), bits), ids }
}

pub(crate) fn results() -> Results {
    Results { rows: columns(), messages: list(message) }
}
