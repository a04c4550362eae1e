//! Values and timestamps, from text and to text.

use super::Precision;
use crate::Number;

const POWERS_OF_TEN: [f64; 20] =
    [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19];

/// The most digits that always fit a `u64`.
const MAX_DIGITS: usize = 19;

/// Appends the digits at `*at` to `value`, and moves `*at` past them. May wrap.
#[inline]
fn take_digits(text: &[u8], at: &mut usize, mut value: u64) -> u64 {
    while let Some(digit @ 0..=9) = text.get(*at).map(|byte| byte.wrapping_sub(b'0')) {
        value = value.wrapping_mul(10).wrapping_add(digit.into());
        *at += 1;
    }
    value
}

/// Reads the number that `text` starts with, up to a space or a line end, and gives its length.
#[inline]
pub(super) fn leading_number(text: &[u8]) -> Option<(Number, usize)> {
    let is_end = |byte: &u8| matches!(byte, b' ' | b'\n' | b'\r');
    if let Some((number, length)) = leading_plain_number(text)
        && text.get(length).is_some_and(is_end)
    {
        return Some((number, length));
    }
    let length = text.iter().position(is_end)?;
    Some((parse_number(str::from_utf8(&text[..length]).ok()?).ok()?, length))
}

/// The usual case, in one pass: no sign, no exponent, and few enough digits to be exact.
#[inline]
fn leading_plain_number(text: &[u8]) -> Option<(Number, usize)> {
    let mut at = 0;
    let mut mantissa = take_digits(text, &mut at, 0);
    let whole_digits = at;
    if !(1..=MAX_DIGITS).contains(&whole_digits) {
        return None;
    }
    let mut decimals = 0;
    match text.get(at)? {
        b'i' => return Some((Number::Int(mantissa.try_into().ok()?), at + 1)),
        b'u' => return Some((Number::Uint(mantissa), at + 1)),
        b'.' => {
            at += 1;
            mantissa = take_digits(text, &mut at, mantissa);
            decimals = at - whole_digits - 1;
        }
        _ => {}
    }
    // Both operands are exact, so the quotient is correctly rounded.
    let exact = whole_digits + decimals <= MAX_DIGITS && mantissa < 1 << 53;
    exact.then(|| (Number::Float(mantissa.cast_signed() as f64 / POWERS_OF_TEN[decimals]), at))
}

/// Reads any value but text. The error completes "the value ...".
pub(super) fn parse_number(text: &str) -> Result<Number, &'static str> {
    const UNKNOWN: &str = "isn't a number, a boolean or quoted text";
    let integer_fault = |error: std::num::ParseIntError| match error.kind() {
        std::num::IntErrorKind::PosOverflow | std::num::IntErrorKind::NegOverflow => "doesn't fit 64 bits",
        _ => UNKNOWN,
    };
    if let Some(digits) = text.strip_suffix('i') {
        return digits.parse().map(Number::Int).map_err(integer_fault);
    }
    if let Some(digits) = text.strip_suffix('u') {
        return digits.parse().map(Number::Uint).map_err(integer_fault);
    }
    match text {
        "" => Err("is missing"),
        "t" | "T" | "true" | "True" | "TRUE" => Ok(Number::Bool(true)),
        "f" | "F" | "false" | "False" | "FALSE" => Ok(Number::Bool(false)),
        _ => match text.parse::<f64>() {
            Ok(value) if value.is_finite() => Ok(Number::Float(value)),
            Ok(_) => Err("isn't finite"),
            Err(_) => Err(UNKNOWN),
        },
    }
}

/// The value of eight ASCII digits, if that is what they are.
#[inline]
fn eight_digits(bytes: [u8; 8]) -> Option<u64> {
    const EACH: u64 = 0x0101_0101_0101_0101;
    let word = u64::from_le_bytes(bytes);
    let digits = word.wrapping_sub(EACH * 0x30);
    if (digits | word.wrapping_add(EACH * 0x46)) & (EACH * 0x80) != 0 {
        return None;
    }
    let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some((fours * 10_000 + (fours >> 32)) & 0xffff_ffff)
}

/// Reads the digits that `text` starts with as a time in nanoseconds, and gives their length.
#[inline]
pub(super) fn leading_timestamp(text: &[u8], precision: Option<Precision>) -> Option<(i64, usize)> {
    let mut at = 0;
    let mut value = 0;
    for _ in 0..2 {
        let Some(eight) = text[at..].first_chunk().copied().and_then(eight_digits) else { break };
        at = at + 8;
        value = value * 100_000_000 + eight;
    }
    let value = take_digits(text, &mut at, value);
    let value = i64::try_from(value).ok().filter(|_| (1..=MAX_DIGITS).contains(&at))?;
    Some((value.checked_mul(precision.unwrap_or_else(|| Precision::guess(value)).nanoseconds())?, at))
}

/// Reads a timestamp as nanoseconds. It may have decimals, as `date +%s.%N` writes them.
pub(super) fn parse_timestamp(text: &str, precision: Option<Precision>) -> Option<i64> {
    let (whole, decimals) = text.split_once('.').unwrap_or((text, ""));
    let whole: i64 = whole.parse().ok()?;
    let unit = precision.unwrap_or_else(|| Precision::guess(whole)).nanoseconds();
    let mut fraction = 0;
    let mut place = unit;
    for digit in decimals.chars() {
        place /= 10;
        fraction += i64::from(digit.to_digit(10)?) * place;
    }
    whole.checked_mul(unit)?.checked_add(if text.starts_with('-') { -fraction } else { fraction })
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
    // Most readings have at most three decimals, and integer arithmetic prints those faster.
    let thousandths = (value * 1e3 + 0.5) as i64;
    if (0..1_000_000_000_000_000).contains(&thousandths) && (thousandths as f64 / 1e3).to_bits() == value.to_bits() {
        let thousandths = thousandths.cast_unsigned();
        let whole = thousandths / 1000;
        let rest = thousandths % 1000;
        out.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes());
        let digit = |place: u64| b'0' + (rest / place % 10) as u8;
        let unneeded = usize::from(rest % 10 == 0) + usize::from(rest % 100 == 0) + 2 * usize::from(rest == 0);
        out.extend_from_slice(&[b'.', digit(100), digit(10), digit(1)]);
        out.truncate(out.len() - unneeded);
    } else {
        let mut buffer = ryu::Buffer::new();
        let text = buffer.format_finite(value);
        out.extend_from_slice(text.strip_suffix(".0").unwrap_or(text).as_bytes());
    }
}
