//! Converts values and timestamps from and to text.
//!
//! The `leading_` functions serve the reader's fast path: they read from the start of raw bytes, and return `None` for
//! anything that they can't read, which leaves the line to the full parser. The `parse_` functions serve that parser.

use std::num::{IntErrorKind, ParseIntError};

use super::Precision;
use crate::Number;

/// The powers of ten up to [`MAX_DIGITS`], all of which an `f64` holds exactly.
const POWERS_OF_TEN: [f64; 20] =
    [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19];

/// The most decimal digits that always fit a `u64`.
const MAX_DIGITS: usize = 19;

/// An `f64` holds every integer below this one exactly.
const EXACT_FLOAT_LIMIT: u64 = 1 << 53;

/// The end of the error message for a value that has none of line protocol's types.
const NOT_A_VALUE: &str = "isn't a number, a boolean or quoted text";

/// Returns `value` with the digits at `*position` appended, and moves `*position` past them.
///
/// The result wraps on overflow, so the caller must check the number of digits.
#[inline]
fn append_digits(text: &[u8], position: &mut usize, mut value: u64) -> u64 {
    while let Some(digit @ 0..=9) = text.get(*position).map(|byte| byte.wrapping_sub(b'0')) {
        value = value.wrapping_mul(10).wrapping_add(digit.into());
        *position += 1;
    }
    value
}

/// Reads the number that `text` starts with, which a space or a line end must follow. Returns it with its length.
#[inline]
pub(super) fn leading_number(text: &[u8]) -> Option<(Number, usize)> {
    let is_end = |byte: &u8| matches!(byte, b' ' | b'\n' | b'\r');
    if let Some((number, length)) = leading_plain_number(text)
        && text.get(length).is_some_and(is_end)
    {
        return Some((number, length));
    }

    let length = text.iter().position(is_end)?;
    let word = str::from_utf8(&text[..length]).ok()?;
    let number = parse_number(word).ok()?;
    Some((number, length))
}

/// Reads the usual kind of number in one pass: no sign, no exponent, and few enough digits to be exact. Returns the
/// number with its length.
#[inline]
fn leading_plain_number(text: &[u8]) -> Option<(Number, usize)> {
    let mut position = 0;
    let mut mantissa = append_digits(text, &mut position, 0);
    let whole_digits = position;
    if !(1..=MAX_DIGITS).contains(&whole_digits) {
        return None;
    }

    let mut decimals = 0;
    match text.get(position)? {
        b'i' => return Some((Number::Int(mantissa.try_into().ok()?), position + 1)),
        b'u' => return Some((Number::Uint(mantissa), position + 1)),
        b'.' => {
            position += 1;
            mantissa = append_digits(text, &mut position, mantissa);
            decimals = position - whole_digits - 1;
        }
        _ => {}
    }
    if whole_digits + decimals > MAX_DIGITS || mantissa >= EXACT_FLOAT_LIMIT {
        return None;
    }

    // Both operands are exact, so the quotient is correctly rounded.
    let value = mantissa.cast_signed() as f64 / POWERS_OF_TEN[decimals];
    Some((Number::Float(value), position))
}

/// Reads any value but quoted text. The error is the end of a sentence that starts with "the value".
pub(super) fn parse_number(text: &str) -> Result<Number, &'static str> {
    if let Some(digits) = text.strip_suffix('i') {
        return digits.parse().map(Number::Int).map_err(describe_integer_error);
    }
    if let Some(digits) = text.strip_suffix('u') {
        return digits.parse().map(Number::Uint).map_err(describe_integer_error);
    }
    match text {
        "" => Err("is missing"),
        "t" | "T" | "true" | "True" | "TRUE" => Ok(Number::Bool(true)),
        "f" | "F" | "false" | "False" | "FALSE" => Ok(Number::Bool(false)),
        _ => match text.parse::<f64>() {
            Ok(value) if value.is_finite() => Ok(Number::Float(value)),
            Ok(_) => Err("isn't finite"),
            Err(_) => Err(NOT_A_VALUE),
        },
    }
}

fn describe_integer_error(error: ParseIntError) -> &'static str {
    match error.kind() {
        IntErrorKind::PosOverflow | IntErrorKind::NegOverflow => "doesn't fit 64 bits",
        _ => NOT_A_VALUE,
    }
}

/// Returns the value of eight ASCII digits, or `None` if any byte isn't a digit.
///
/// The eight bytes are handled at once, as the parts of one `u64` whose lowest byte is the first digit.
#[inline]
fn eight_digits(bytes: [u8; 8]) -> Option<u64> {
    const EACH_BYTE: u64 = 0x0101_0101_0101_0101;
    let word = u64::from_le_bytes(bytes);

    // Subtracting '0' sets the top bit of a byte below '0', and adding 0x46 sets that of a byte above '9'.
    let digits = word.wrapping_sub(EACH_BYTE * 0x30);
    if (digits | word.wrapping_add(EACH_BYTE * 0x46)) & (EACH_BYTE * 0x80) != 0 {
        return None;
    }

    // Each step joins neighbours: into four numbers of two digits, two of four digits, and one of eight.
    let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some((fours * 10_000 + (fours >> 32)) & 0xffff_ffff)
}

/// Reads the digits that `text` starts with as a timestamp. Returns it in nanoseconds, with the number of digits.
#[inline]
pub(super) fn leading_timestamp(text: &[u8], precision: Option<Precision>) -> Option<(i64, usize)> {
    let mut position = 0;
    let mut value = 0;
    // A timestamp has at most 19 digits, so up to two groups of eight come before the single digits.
    for _ in 0..2 {
        let Some(eight) = text[position..].first_chunk().copied().and_then(eight_digits) else { break };
        position += 8;
        value = value * 100_000_000 + eight;
    }
    let value = append_digits(text, &mut position, value);
    let value = i64::try_from(value).ok()?;
    if !(1..=MAX_DIGITS).contains(&position) {
        return None;
    }

    let unit = precision.unwrap_or_else(|| Precision::guess(value));
    let nanoseconds = value.checked_mul(unit.nanoseconds())?;
    Some((nanoseconds, position))
}

/// Reads a timestamp, which may have decimals as `date +%s.%N` writes them, and returns it in nanoseconds.
/// Returns `None` if `text` isn't a timestamp, or if the nanoseconds overflow.
pub(super) fn parse_timestamp(text: &str, precision: Option<Precision>) -> Option<i64> {
    let (whole, decimals) = text.split_once('.').unwrap_or((text, ""));
    let whole: i64 = whole.parse().ok()?;
    let unit = precision.unwrap_or_else(|| Precision::guess(whole)).nanoseconds();

    let mut fraction = 0;
    let mut place_value = unit;
    for digit in decimals.chars() {
        place_value /= 10;
        fraction += i64::from(digit.to_digit(10)?) * place_value;
    }
    if text.starts_with('-') {
        fraction = -fraction;
    }
    whole.checked_mul(unit)?.checked_add(fraction)
}

/// Writes a finite number with the fewest digits that read back as the same bits.
#[inline]
pub(super) fn write_number(number: Number, out: &mut Vec<u8>) {
    match number {
        Number::Float(value) => write_float(value, out),
        Number::Int(value) => {
            out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
            out.push(b'i');
        }
        Number::Uint(value) => {
            out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
            out.push(b'u');
        }
        Number::Bool(value) => out.extend_from_slice(if value { b"true" } else { b"false" }),
    }
}

#[inline]
fn write_float(value: f64, out: &mut Vec<u8>) {
    // Most readings have at most three decimals, and integer arithmetic prints those faster. That is right whenever
    // the rounded thousandths give the same bits back, which also rules out -0.0.
    let thousandths = (value * 1e3 + 0.5) as i64;
    if (0..1_000_000_000_000_000).contains(&thousandths) && (thousandths as f64 / 1e3).to_bits() == value.to_bits() {
        let thousandths = thousandths.cast_unsigned();
        let whole = thousandths / 1000;
        let fraction = thousandths % 1000;
        out.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes());

        // To avoid branches, all three decimals are written. Then trailing zeros are cut, and a bare point too.
        let digit = |place_value: u64| b'0' + (fraction / place_value % 10) as u8;
        let unneeded = usize::from(fraction.is_multiple_of(10))
            + usize::from(fraction.is_multiple_of(100))
            + 2 * usize::from(fraction == 0);
        out.extend_from_slice(&[b'.', digit(100), digit(10), digit(1)]);
        out.truncate(out.len() - unneeded);
    } else {
        let mut buffer = ryu::Buffer::new();
        let text = buffer.format_finite(value);
        out.extend_from_slice(text.strip_suffix(".0").unwrap_or(text).as_bytes());
    }
}
