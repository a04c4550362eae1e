//! The messages of Prometheus's remote write protocol, version 1.
#![expect(missing_docs, reason = "the names are the protocol's")]

use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};

/// The label that holds a metric's name.
pub const NAME_LABEL: &str = "__name__";

/// How many series, labels and samples an encoded request has, counted to a little over `limit`
/// or to where it is damaged. Each takes as few as two bytes there, and dozens when decoded.
pub fn count_parts(request: &[u8], limit: usize) -> usize {
    let within = |(tag, content)| fields(if tag == 1 { content } else { &[] });
    fields(request).flat_map(|field| std::iter::once(field).chain(within(field))).take(limit + 1).count()
}

/// Each field's tag, and its content if it has a length.
fn fields(mut message: &[u8]) -> impl Iterator<Item = (u32, &[u8])> {
    std::iter::from_fn(move || match decode_key(&mut message).ok()? {
        (tag, WireType::LengthDelimited) => {
            let length = decode_varint(&mut message).ok()?.try_into().ok()?;
            Some((tag, message.split_off(..length)?))
        }
        (tag, other) => skip_field(other, tag, &mut message, DecodeContext::default()).ok().map(|()| (tag, &[][..])),
    })
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct WriteRequest {
    #[prost(message, repeated, tag = "1")]
    pub timeseries: Vec<TimeSeries>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct TimeSeries {
    /// Sorted by name.
    #[prost(message, repeated, tag = "1")]
    pub labels: Vec<RemoteWriteLabel>,
    #[prost(message, repeated, tag = "2")]
    pub samples: Vec<RemoteWriteSample>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct RemoteWriteLabel {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pub value: String,
}

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct RemoteWriteSample {
    #[prost(double, tag = "1")]
    pub value: f64,
    /// Milliseconds since 1970.
    #[prost(int64, tag = "2")]
    pub timestamp: i64,
}
