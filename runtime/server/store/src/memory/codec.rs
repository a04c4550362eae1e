//! Compresses the values of one chunk without loss.
//!
//! A *chunk* is a block of consecutive *slots* of one series. A slot holds the value for one time, or NaN for a gap.
//!
//! Snapshots hold these bytes as they are, so the format is fixed. It has three parts:
//!
//! 1. One byte, the *form*, which says how the values are stored.
//! 2. The positions of the gaps: a count, and that many lengths of runs. Runs of values and runs of
//!    gaps alternate, starting with values. The last run is left out, since the chunk's length implies it.
//! 3. The values without the gaps.
//!
//! Most values were sent as decimal text, and so become integers when they are multiplied by a power
//! of ten. Integers compress better and faster than floats, but a chunk is stored that way only if
//! every value comes back bit for bit. The forms 0 to 9 are such integers, compressed by the library
//! pco, and the form is the exponent. The other forms have constants below.

use pco::standalone::{simple_compress, simple_decompress_into};
use pco::{ChunkConfig, DeltaSpec, ModeSpec};

use crate::encoding::{ByteReader, PutEncoded};

/// The form in which pco has compressed the values as floats.
const FORM_FLOATS: u8 = 0x80;

/// The form in which one little-endian `f64` stands for all values.
const FORM_CONSTANT: u8 = 0x81;

/// The form in which each value is a little-endian `f64`.
const FORM_PLAIN: u8 = 0x82;

/// The factors that turn values into integers, indexed by the form.
const POWERS_OF_TEN: [f64; 10] = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9];

/// Up to this many values are stored plain, because pco's headers would cost more than pco saves.
const MAX_PLAIN_VALUES: usize = 4;

/// The compression level of pco. Chunks this small gain little from the further bins of a higher level.
const COMPRESSION_LEVEL: usize = 4;

/// The encoded values of a chunk without its gaps, with the form that says how to decode them.
struct PackedValues {
    form: u8,
    bytes: Vec<u8>,
}

/// A chunk's values as integers, which compress better than floats. Each is the value times `10^decimals`.
struct ScaledIntegers {
    decimals: u8,
    integers: Vec<i64>,
}

/// Compresses the slots of a chunk.
pub(super) fn encode(slots: &[f64]) -> Vec<u8> {
    let values: Vec<f64> = slots.iter().copied().filter(|value| !value.is_nan()).collect();
    let packed = pack(&values);

    // The last run is implied by the chunk's length.
    let mut runs = run_lengths(slots);
    runs.pop();

    let mut bytes = vec![packed.form];
    bytes.put_count(runs.len());
    for run in runs {
        bytes.put_count(run);
    }
    bytes.extend(packed.bytes);
    bytes
}

/// Returns the lengths of the runs of values and of gaps in turn. The first is 0 if `slots` starts with a gap.
fn run_lengths(slots: &[f64]) -> Vec<usize> {
    let mut runs = Vec::new();
    if slots.first().is_some_and(|first| first.is_nan()) {
        runs.push(0);
    }
    for run in slots.chunk_by(|a, b| a.is_nan() == b.is_nan()) {
        runs.push(run.len());
    }
    runs
}

/// Chooses a form for the values, and stores them in that form.
fn pack(values: &[f64]) -> PackedValues {
    if let Some(first) = values.first()
        && values.iter().all(|value| value.to_bits() == first.to_bits())
    {
        return PackedValues { form: FORM_CONSTANT, bytes: first.to_le_bytes().to_vec() };
    }
    if values.len() > MAX_PLAIN_VALUES
        && let Some(compressed) = compress(values)
    {
        return compressed;
    }
    PackedValues { form: FORM_PLAIN, bytes: values.iter().flat_map(|value| value.to_le_bytes()).collect() }
}

/// Compresses the values with pco, as integers if that loses nothing. Returns `None` if pco fails.
fn compress(values: &[f64]) -> Option<PackedValues> {
    let config = ChunkConfig::default().with_compression_level(COMPRESSION_LEVEL);
    let Some(ScaledIntegers { decimals, integers }) = scale_to_integers(values) else {
        return Some(PackedValues { form: FORM_FLOATS, bytes: simple_compress(values, &config).ok()? });
    };
    let delta = if is_smooth(&integers) { DeltaSpec::TryConsecutive(1) } else { DeltaSpec::NoOp };
    let config = config.with_mode_spec(ModeSpec::Classic).with_delta_spec(delta);
    Some(PackedValues { form: decimals, bytes: simple_compress(&integers, &config).ok()? })
}

/// Scales the values by the smallest power of ten that makes all of them integers, if there is one.
fn scale_to_integers(values: &[f64]) -> Option<ScaledIntegers> {
    let mut integers = Vec::with_capacity(values.len());
    for (scale, decimals) in POWERS_OF_TEN.into_iter().zip(0..) {
        integers.clear();
        for &value in values {
            let rounded = (value * scale + 0.5f64.copysign(value)) as i64;
            let restored = rounded as f64 / scale;
            if restored.to_bits() != value.to_bits() {
                break;
            }
            integers.push(rounded);
        }
        if integers.len() == values.len() {
            return Some(ScaledIntegers { decimals, integers });
        }
    }
    None
}

/// Returns true if an integer is usually closer to its neighbour than to one that is half a chunk away.
///
/// The differences between neighbours then take fewer bits than the integers themselves. They must
/// save more than half a bit on average.
fn is_smooth(integers: &[i64]) -> bool {
    let half = integers.len() / 2;
    let mut near_bits = 0;
    let mut far_bits = 0;
    for index in 0..half {
        near_bits += difference_bits(integers[2 * index], integers[2 * index + 1]);
        far_bits += difference_bits(integers[index], integers[index + half]);
    }
    near_bits + half as u32 / 2 < far_bits
}

/// Returns the number of bits that the distance between two integers takes.
fn difference_bits(a: i64, b: i64) -> u32 {
    u64::BITS - a.abs_diff(b).leading_zeros()
}

/// Restores the slots of a chunk. Returns `None` if `bytes` aren't the encoding of `length` slots.
pub(super) fn decode(bytes: &[u8], length: usize) -> Option<Vec<f64>> {
    let mut reader = ByteReader::new(bytes);
    let [form] = reader.array()?;
    let runs = read_run_lengths(&mut reader, length)?;
    let value_count = runs.iter().step_by(2).sum();

    let values = unpack(form, reader, value_count)?;
    if values.iter().any(|value| value.is_infinite()) {
        return None;
    }
    if value_count == length {
        return Some(values);
    }

    let mut slots = Vec::with_capacity(length);
    let mut values = values.into_iter();
    for pair in runs.chunks(2) {
        let value_run = pair[0];
        let gap_run = pair.get(1).copied().unwrap_or(0);
        slots.extend(values.by_ref().take(value_run));
        slots.extend(std::iter::repeat_n(f64::NAN, gap_run));
    }
    Some(slots)
}

/// Reads the lengths of the runs, and adds the last run, which takes the rest of the `length` slots.
fn read_run_lengths(reader: &mut ByteReader<'_>, length: usize) -> Option<Vec<usize>> {
    let mut runs = Vec::new();
    let mut slots_left = length;
    for _ in 0..reader.count()? {
        let run = reader.count()?;
        slots_left = slots_left.checked_sub(run)?;
        runs.push(run);
    }
    runs.push(slots_left);
    Some(runs)
}

/// Reads `count` values that are stored in `form`.
fn unpack(form: u8, mut reader: ByteReader<'_>, count: usize) -> Option<Vec<f64>> {
    match form {
        FORM_CONSTANT => Some(vec![f64::from_le_bytes(reader.array()?); count]),
        FORM_PLAIN => (0..count).map(|_| reader.array().map(f64::from_le_bytes)).collect(),
        FORM_FLOATS => decompress(reader.remaining(), count),
        decimals => {
            let scale = POWERS_OF_TEN.get(usize::from(decimals))?;
            let integers = decompress::<i64>(reader.remaining(), count)?;
            Some(integers.into_iter().map(|integer| integer as f64 / scale).collect())
        }
    }
}

/// Decompresses `count` numbers with pco. Returns `None` if the bytes are damaged or hold fewer.
fn decompress<T: pco::data_types::Number>(bytes: &[u8], count: usize) -> Option<Vec<T>> {
    let mut numbers = vec![T::default(); count];
    let progress = simple_decompress_into(bytes, &mut numbers).ok()?;
    (progress.n_processed == count).then_some(numbers)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    /// Generates the slots of a chunk, with values for each of the forms.
    fn slots() -> impl Strategy<Value = Vec<f64>> {
        let with_gaps = |values: BoxedStrategy<f64>| vec(prop_oneof![9 => values, 1 => Just(f64::NAN)], 0..=512);
        prop_oneof![
            with_gaps((-99_999..99_999).prop_map(|hundredths| f64::from(hundredths) / 100.0).boxed()),
            with_gaps(any::<i64>().prop_map(|whole| whole as f64).boxed()),
            with_gaps(any::<f64>().boxed()),
            with_gaps(prop_oneof![Just(0.0), Just(-0.0)].boxed()),
            with_gaps(Just(7.25).boxed()),
            vec(prop_oneof![any::<f64>(), Just(f64::NAN)], 0..8),
        ]
    }

    proptest! {
        #[test]
        fn every_bit_comes_back(slots in slots()) {
            let bits = |slots: &[f64]| slots.iter().map(|value| value.to_bits()).collect::<Vec<_>>();
            prop_assert_eq!(bits(&decode(&encode(&slots), slots.len()).unwrap()), bits(&slots));
        }

        #[test]
        fn other_bytes_cause_no_panic(bytes in vec(any::<u8>(), 0..40), length in 0..=512usize) {
            prop_assert!(decode(&bytes, length).is_none_or(|slots| slots.len() == length));
        }
    }

    #[test]
    fn a_counter_with_decimals_takes_a_few_bytes() {
        let slots: Vec<_> = (0..512).map(|step| f64::from(1_000_000 + 37 * step) / 100.0).collect();
        assert!(encode(&slots).len() < 64);
    }
}
