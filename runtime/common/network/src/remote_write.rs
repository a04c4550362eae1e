//! The protobuf messages of Prometheus's remote write protocol, version 1.

use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};

/// The label that holds a metric's name.
pub const NAME_LABEL: &str = "__name__";

/// The protobuf tag of [`WriteRequest::timeseries`].
const TIMESERIES_TAG: u32 = 1;

/// The body of one request, before its compression with Snappy.
#[derive(Clone, PartialEq, prost::Message)]
pub struct WriteRequest {
    /// The series that the request has samples for.
    #[prost(message, repeated, tag = "1")]
    pub timeseries: Vec<TimeSeries>,
}

/// One series in a request, with some of its samples.
#[derive(Clone, PartialEq, prost::Message)]
pub struct TimeSeries {
    /// The labels that identify the series, including [`NAME_LABEL`], sorted by name.
    #[prost(message, repeated, tag = "1")]
    pub labels: Vec<RemoteWriteLabel>,
    /// The samples of the series.
    #[prost(message, repeated, tag = "2")]
    pub samples: Vec<RemoteWriteSample>,
}

/// One label of a series.
#[derive(Clone, PartialEq, prost::Message)]
pub struct RemoteWriteLabel {
    /// The label's name.
    #[prost(string, tag = "1")]
    pub name: String,
    /// The label's value. To Prometheus, an empty value is an absent label.
    #[prost(string, tag = "2")]
    pub value: String,
}

/// One value of a series, with its time.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct RemoteWriteSample {
    /// The measured value.
    #[prost(double, tag = "1")]
    pub value: f64,
    /// The time in milliseconds since 1970.
    #[prost(int64, tag = "2")]
    pub timestamp: i64,
}

/// Counts the series, labels and samples in an encoded request, without decoding it.
///
/// Each takes as few as two bytes in the request and dozens when decoded, so the request's size is a poor
/// bound on memory. The count stops at `limit + 1`, or where the request is damaged.
pub fn count_parts(mut request: &[u8], limit: usize) -> usize {
    let mut count = 0;
    while count <= limit {
        let Some(mut field) = take_field(&mut request) else { break };
        count += 1;
        if field.tag == TIMESERIES_TAG {
            while count <= limit && take_field(&mut field.content).is_some() {
                count += 1;
            }
        }
    }
    count
}

/// One field of a protobuf message, left undecoded so that [`count_parts`] can count without allocating.
struct EncodedProtobufField<'a> {
    tag: u32,
    /// The bytes of a field that has a length, such as a nested message. Other fields have none here.
    content: &'a [u8],
}

/// Removes the first field from `message`. Returns `None` if the message is empty or damaged.
fn take_field<'a>(message: &mut &'a [u8]) -> Option<EncodedProtobufField<'a>> {
    let (tag, wire_type) = decode_key(message).ok()?;
    if wire_type != WireType::LengthDelimited {
        skip_field(wire_type, tag, message, DecodeContext::default()).ok()?;
        return Some(EncodedProtobufField { tag, content: &[] });
    }
    let length: usize = decode_varint(message).ok()?.try_into().ok()?;
    Some(EncodedProtobufField { tag, content: message.split_off(..length)? })
}
