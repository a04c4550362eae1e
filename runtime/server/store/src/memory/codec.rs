//! Compresses the values of one chunk, without loss. NaN stands for a gap.
//!
//! Most values were decimal text, and so are whole numbers once their point is moved. Those compress
//! better and faster than floats, but only a chunk that comes back bit for bit is stored that way.

use pco::standalone::{simple_compress, simple_decompress_into};
use pco::{ChunkConfig, DeltaSpec, ModeSpec};

use crate::disk::{Input, Output};

/// The first byte says how the values are stored. Those below these are counts of decimals.
const FLOATS: u8 = 0x80;
const CONSTANT: u8 = 0x81;
const PLAIN: u8 = 0x82;

const POWERS_OF_TEN: [f64; 10] = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9];

/// Up to this many values, pco's headers cost more than it saves.
const FEW: usize = 4;

/// Of pco. Chunks this small gain little from more bins.
const LEVEL: usize = 4;

pub(super) fn encode(slots: &[f64]) -> Vec<u8> {
    let values: Vec<f64> = slots.iter().copied().filter(|value| !value.is_nan()).collect();
    let plain = |values: &[f64]| values.iter().flat_map(|value| value.to_le_bytes()).collect();
    let (form, packed) = match values[..] {
        [first, ..] if values.iter().all(|value| value.to_bits() == first.to_bits()) => (CONSTANT, plain(&[first])),
        _ => compress(&values).unwrap_or_else(|| (PLAIN, plain(&values))),
    };
    let mut bytes = vec![form];
    // The lengths of the runs of values and of gaps in turn, without the last run.
    let runs = slots.chunk_by(|a, b| a.is_nan() == b.is_nan()).map(<[f64]>::len);
    let mut runs: Vec<_> = slots.first().filter(|first| first.is_nan()).map(|_| 0).into_iter().chain(runs).collect();
    runs.pop();
    bytes.put_count(runs.len());
    for run in runs {
        bytes.put_count(run);
    }
    bytes.extend(packed);
    bytes
}

fn compress(values: &[f64]) -> Option<(u8, Vec<u8>)> {
    if values.len() <= FEW {
        return None;
    }
    let config = ChunkConfig::default().with_compression_level(LEVEL);
    match as_decimals(values) {
        Some((decimals, whole)) => {
            let delta = if is_smooth(&whole) { DeltaSpec::TryConsecutive(1) } else { DeltaSpec::NoOp };
            let config = config.with_mode_spec(ModeSpec::Classic).with_delta_spec(delta);
            Some((decimals, simple_compress(&whole, &config).ok()?))
        }
        None => Some((FLOATS, simple_compress(values, &config).ok()?)),
    }
}

fn as_decimals(values: &[f64]) -> Option<(u8, Vec<i64>)> {
    let mut whole = Vec::with_capacity(values.len());
    POWERS_OF_TEN.into_iter().zip(0..).find_map(|(scale, decimals)| {
        whole.clear();
        whole.extend(values.iter().map_while(|&value| {
            let scaled = (value * scale + 0.5f64.copysign(value)) as i64;
            ((scaled as f64 / scale).to_bits() == value.to_bits()).then_some(scaled)
        }));
        (whole.len() == values.len()).then(|| (decimals, std::mem::take(&mut whole)))
    })
}

/// Whether a number is usually closer to its neighbour than to one that is far away.
fn is_smooth(whole: &[i64]) -> bool {
    let half = whole.len() / 2;
    let bits_at = |distance: usize| -> u32 {
        let starts = (0..half).map(|index| if distance == 1 { 2 * index } else { index });
        starts.map(|at| u64::BITS - whole[at].abs_diff(whole[at + distance]).leading_zeros()).sum()
    };
    bits_at(1) + half as u32 / 2 < bits_at(half)
}

/// Nothing if `bytes` aren't the encoding of `length` slots.
pub(super) fn decode(bytes: &[u8], length: usize) -> Option<Vec<f64>> {
    let mut input = Input(bytes);
    let [form] = input.array()?;
    let mut runs = (0..input.count()?).map(|_| input.count()).collect::<Option<Vec<_>>>()?;
    runs.push(runs.iter().try_fold(length, |left, &run| left.checked_sub(run))?);
    let count = runs.iter().step_by(2).sum();
    let values = match form {
        CONSTANT => vec![f64::from_le_bytes(input.array()?); count],
        PLAIN => (0..count).map(|_| input.array().map(f64::from_le_bytes)).collect::<Option<_>>()?,
        FLOATS => decompress(input.0, count)?,
        decimals => {
            let scale = POWERS_OF_TEN.get(usize::from(decimals))?;
            decompress::<i64>(input.0, count)?.into_iter().map(|whole| whole as f64 / scale).collect()
        }
    };
    if values.iter().any(|value| value.is_infinite()) {
        return None;
    } else if count == length {
        return Some(values);
    }
    let mut slots = Vec::with_capacity(length);
    let mut values = values.into_iter();
    for pair in runs.chunks(2) {
        slots.extend(values.by_ref().take(pair[0]));
        slots.extend(std::iter::repeat_n(f64::NAN, pair.get(1).copied().unwrap_or(0)));
    }
    Some(slots)
}

fn decompress<T: pco::data_types::Number>(bytes: &[u8], count: usize) -> Option<Vec<T>> {
    let mut numbers = vec![T::default(); count];
    (simple_decompress_into(bytes, &mut numbers).ok()?.n_processed == count).then_some(numbers)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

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
