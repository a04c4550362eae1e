//! Tests line protocol through the public interface, first with examples and then with seeded property tests.
#![cfg(test)]

use ccrt_message::line_protocol::{
    LineReader, LineWriter, MAX_LINE_BYTES, MetaAsTags, Precision, ReadOptions, WriteOptions,
};
use ccrt_message::{Batch, Message, MessageKind, Number, SeriesBuilder, SeriesTable, Value};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// The time that lines without a timestamp get.
const NOW: i64 = 42;

/// Reads `input` in pieces of `piece_length` bytes, through a table of `max_series`, and writes it back. Returns the
/// written text and the errors of the refused lines.
fn round_trip_in_pieces(input: &[u8], piece_length: usize, max_series: usize) -> (String, Vec<String>) {
    let mut table = SeriesTable::new(max_series);
    let mut batch = Batch::default();
    let mut reader = LineReader::default();
    let mut writer = LineWriter::default();
    let mut out = Vec::new();
    let mut refused = Vec::new();
    // `None` stands for the end of the stream.
    for piece in input.chunks(piece_length).map(Some).chain([None]) {
        refused.extend(match piece {
            Some(piece) => reader.feed(piece, NOW, &mut table, &mut batch),
            None => reader.read_all(&[], NOW, &mut table, &mut batch),
        });
        assert_eq!(writer.write(&batch, &table, &mut out), 0);
        batch.clear();
        let retired = table.trim();
        reader.retire(&retired);
        writer.retire(&retired);
    }
    (String::from_utf8(out).unwrap(), refused.iter().map(ToString::to_string).collect())
}

/// Reads `input` in one piece and writes it back. Returns the written text and the errors of the refused lines.
fn round_trip(input: impl AsRef<[u8]>) -> (String, Vec<String>) {
    round_trip_in_pieces(input.as_ref(), usize::MAX, 1000)
}

#[test]
fn loose_lines_read_like_clean_ones() {
    let clean = "cpu,a=1,b=2 value=1.5 1700000000000000000\n";
    for loose in [
        "cpu,b=2,a=1 value=1.5 1700000000",
        "cpu,a=1,b=2 value=1.50 1700000000000\r\n",
        "cpu,a=1,b=2 value=+15E-1 1700000000000000\r",
        "\u{feff}# title\n\n \t cpu,a=1,b=2 \t value=1.5   1700000000.000 # why\n\u{1a}",
        "cpu,a=0,a=1,b=2 value=7i,value=1.5\t1700000000 \n",
    ] {
        assert_eq!(round_trip(loose), (clean.into(), vec![]), "{loose:?}");
    }
}

#[test]
fn utf16_reads_like_utf8() {
    let text = "t,unit=°C value=1 1700000000\r\nt,unit=°C value=2 1700000000\r\n";
    for mark in ["", "\u{feff}"] {
        for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
            let bytes: Vec<_> = format!("{mark}{text}").encode_utf16().flat_map(to_bytes).collect();
            assert_eq!(round_trip_in_pieces(&bytes, 1, 10), round_trip(text));
        }
    }
}

#[test]
fn timestamps_may_be_missing_or_have_decimals_and_follow_the_precision() {
    assert_eq!(round_trip("x value=1\nx value=1\n").0, "x value=1 42\nx value=1 42\n");
    assert_eq!(round_trip("x value=1 1700000000.25").0, "x value=1 1700000000250000000\n");
    assert_eq!(round_trip("x value=1 -1.5").0, "x value=1 -1500000000\n");

    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    let mut out = Vec::new();
    let mut reader = LineReader::new(ReadOptions { precision: Some(Precision::Milliseconds), meta_prefix: None });
    let refused = reader.read_all(b"x value=1 2999\nx value=1 1700000000000000000\n", 0, &mut table, &mut batch);
    assert_eq!(refused.iter().map(|bad| bad.line).collect::<Vec<_>>(), [2]);
    LineWriter::new(WriteOptions { precision: Precision::Seconds, ..WriteOptions::default() })
        .write(&batch, &table, &mut out);
    assert_eq!(out, b"x value=1 2\n");
}

#[test]
fn a_bad_line_has_a_number_and_a_cause_and_costs_only_itself() {
    let many_tags: String = (0..1025).map(|n| format!(",t{n}=1")).collect();
    for (bad, cause) in [
        (&b"x"[..], "there is no field"),
        (b"x,a=1 1700000000", "there is no field"),
        (b"x,a value=1", "expected TAG=VALUE, found \"a\""),
        (b"x,a= value=1", "the value of tag \"a\" is empty"),
        (b",a=1 value=1", "the name is empty"),
        (b"x value=", "the value of field \"value\" is missing"),
        (b"x value=1,5", "expected FIELD=VALUE, found \"5\""),
        (b"x value=NaN", "the value of field \"value\" isn't finite"),
        (b"x value=1e999", "the value of field \"value\" isn't finite"),
        (b"x value=high", "the value of field \"value\" isn't a number"),
        (b"x value=-1u", "the value of field \"value\" isn't a number"),
        (b"x value=9223372036854775808i", "the value of field \"value\" doesn't fit 64 bits"),
        (b"x value=1 today", "\"today\" isn't a timestamp"),
        (b"x value=1 99999999999999999999", "\"99999999999999999999\" isn't a timestamp"),
        (b"x value=1 1 2", "unexpected \"2\" after the timestamp"),
        (b"x event=\"a\"b", "unexpected \"b\" after a closing quote"),
        (b"x event=\"open 1", "the quote that opens field \"event\" isn't closed"),
        (b"x,unit=\xb0C value=1", "byte 8 isn't valid UTF-8"),
        (format!("x{many_tags} value=1").as_bytes(), "there are more than 1024 tags"),
        (format!("x log=\"{}\"", "a".repeat(MAX_LINE_BYTES)).as_bytes(), "the line is longer than"),
    ] {
        let input = [b"x value=1\n", bad, b"\nx event=\"fine\"\n"].concat();
        for piece in [7, usize::MAX] {
            let (out, refused) = round_trip_in_pieces(&input, piece, 10);
            assert_eq!(out, "x value=1 42\nx event=\"fine\" 42\n");
            assert!(matches!(&refused[..], [only] if only.starts_with(&format!("line 2: {cause}"))), "{refused:?}");
        }
    }
}

#[test]
fn quoted_text_may_span_lines() {
    let (out, refused) = round_trip("a log=\"never closed\nb log=\"one\n\n# two\nthree\"\nbad\n");
    assert_eq!(out, "b log=\"one\\n\\n# two\\nthree\" 42\n");
    assert_eq!(refused.iter().map(|text| &text[..7]).collect::<Vec<_>>(), ["line 1:", "line 6:"]);
}

#[test]
fn one_key_with_changing_types_keeps_each_type() {
    let lines = "x value=1 42\nx value=1i 42\nx value=1u 42\nx value=true 42\nx value=\"1\" 42\n".repeat(2);
    assert_eq!(round_trip(lines.replace(" 42", "")).0, lines);
}

#[test]
fn kinds_follow_from_the_fields() {
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    let lines = b"a value=1\nb event=\"x\"\nc log=\"x\"\nd control=\"x\"\ne used=1,free=2";
    LineReader::default().read_all(lines, 0, &mut table, &mut batch);
    let kinds: Vec<_> = batch.messages(&table).map(|message| message.series().kind()).collect();
    use MessageKind::*;
    assert_eq!(kinds, [Metric, Event, Log, Control, Other]);
}

#[test]
fn chosen_meta_replaces_tags_and_unwritable_messages_are_counted() {
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    let mut out = Vec::new();
    for value in [f64::NAN, 1.0, f64::INFINITY] {
        let mut series = SeriesBuilder::new("x");
        series.tag("a", "1").tag("unit", "J").tag("z", "2").meta("unit", "W").meta("group", "g");
        let fields = vec![("value".into(), Value::Number(Number::Float(value)))];
        batch.push_message(&Message::with_fields(&mut series, fields, 1).unwrap(), &mut table);
    }
    let options = WriteOptions { meta: MetaAsTags::Keys(vec!["unit".into()]), ..WriteOptions::default() };
    assert_eq!(LineWriter::new(options).write(&batch, &table, &mut out), 2);
    assert_eq!(out, b"x,a=1,unit=W,z=2 value=1 1\n");
}

#[test]
fn a_meta_entry_that_is_written_as_a_tag_replaces_the_host_name() {
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    let options = ReadOptions { meta_prefix: Some("meta.".into()), ..ReadOptions::default() };
    let lines = b"x,hostname=a,meta.hostname=m,z=1 v=1\nx,hostname=a,z=1 v=1\nx,z=1 v=1";
    LineReader::new(options).read_all(lines, 1, &mut table, &mut batch);

    let mut out = Vec::new();
    let options = WriteOptions { meta: MetaAsTags::Keys(vec!["hostname".into()]), ..WriteOptions::default() };
    LineWriter::new(options).write(&batch, &table, &mut out);
    assert_eq!(out, b"x,hostname=m,z=1 v=1 1\nx,hostname=a,z=1 v=1 1\nx,z=1 v=1 1\n");
}

/// Generates values of all types. The floats cover both the short and the general way of writing them.
fn value() -> impl Strategy<Value = Value> {
    let float = prop_oneof![
        any::<u64>().prop_map(f64::from_bits).prop_filter("finite", |value| value.is_finite()),
        (-1000..10_000_000i64, 0..6).prop_map(|(digits, decimals)| digits as f64 / 10f64.powi(decimals)),
        (0..1u64 << 55).prop_map(|digits| digits as f64 / 1e3),
        Just(-0.0),
    ];
    prop_oneof![
        4 => float.prop_map(|value| Value::Number(Number::Float(value))),
        1 => any::<i64>().prop_map(|value| Value::Number(Number::Int(value))),
        1 => any::<u64>().prop_map(|value| Value::Number(Number::Uint(value))),
        1 => any::<bool>().prop_map(|value| Value::Number(Number::Bool(value))),
        1 => "[\\\\\"nrt \n\r\t,=#\0é]{0,8}".prop_map(Value::Text),
    ]
}

/// Generates valid messages whose text is full of characters that need escaping.
fn message() -> impl Strategy<Value = Message> {
    let word = || "[ab\\\\ ,=\"'#é€\u{a0}]{1,4}";
    let labels = || vec((prop_oneof![word(), "hostname|zone"], word()), 0..3);
    let fields = prop_oneof![vec((word(), value()), 1), vec((word(), value()), 1..4)];
    (word(), labels(), labels(), fields, any::<i64>()).prop_filter_map("valid", |(name, tags, meta, fields, time)| {
        let mut series = SeriesBuilder::new(&name);
        for (key, value) in &tags {
            series.tag(key, value);
        }
        for (key, value) in &meta {
            series.meta(key, value);
        }
        Message::with_fields(&mut series, fields, time).ok()
    })
}

/// Formats the values of all messages. Unlike `==` on floats, comparing this text tells -0.0 from 0.0.
fn values_as_text(messages: &[Message]) -> String {
    format!("{:?}", messages.iter().flat_map(Message::values).collect::<Vec<_>>())
}

/// Generates bytes of which most have a meaning in line protocol.
fn noise() -> impl Strategy<Value = Vec<u8>> {
    let meaningful = proptest::sample::select(&b"ax1 =,\\\"\n#.i\t"[..]);
    vec(prop_oneof![9 => meaningful, 1 => any::<u8>()], 0..60)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(2),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn writing_then_reading_returns_the_same_messages(messages in vec(message(), 1..4)) {
        // The second copy of the messages takes the cached paths.
        let messages = [messages.clone(), messages].concat();
        let mut table = SeriesTable::default();
        let mut batch = Batch::default();
        let mut text = Vec::new();
        for message in &messages {
            batch.push_message(message, &mut table);
        }
        let options = WriteOptions { meta: MetaAsTags::Prefixed("meta.".into()), ..WriteOptions::default() };
        prop_assert_eq!(LineWriter::new(options).write(&batch, &table, &mut text), 0);

        let mut table = SeriesTable::default();
        let mut batch = Batch::default();
        let options = ReadOptions { precision: Some(Precision::Nanoseconds), meta_prefix: Some("meta.".into()) };
        prop_assert_eq!(LineReader::new(options).read_all(&text, 0, &mut table, &mut batch), []);
        let read: Vec<_> = batch.messages(&table).collect();
        prop_assert_eq!(&read, &messages);
        prop_assert_eq!(values_as_text(&read), values_as_text(&messages));
    }

    /// The expected result is read byte by byte through a table that keeps no series, so no line takes the fast path.
    #[test]
    fn caches_and_piece_size_change_nothing(
        lines in vec("(x|x,a=1|y\\\\ z) (value|v)=([0-9]{0,21}(\\.[0-9]{0,9})?[iu]?|-1e3|t|\"a|a\")(,w=1)?( [0-9]{0,20}| -5|  7 )?(\n|\r\n|\r|\n\n)", 0..20),
        piece in 1..200usize,
    ) {
        let input = lines.concat();
        let slow = round_trip_in_pieces(input.as_bytes(), 1, 0);
        prop_assert_eq!(&round_trip(&input), &slow);
        prop_assert_eq!(&round_trip_in_pieces(input.as_bytes(), piece, 4), &slow);
    }

    /// A key that is cached for all hosts must recognise no line that the parser would read otherwise.
    #[test]
    fn keys_that_hosts_share_change_nothing(
        lines in vec(
            "x(,a=1|,a=\\\\,hostname=n1|,hostname=n2)?(,hostname=(n1|n2|n1\\\\ b|n\\\\|n=1|é|\x7f|)){0,2}(,z=1)?[ \t](v|v=1,hostname)=(1|1i) 7\n",
            0..40,
        ),
        max_series in 1..20usize,
    ) {
        let input = lines.concat();
        let slow = round_trip_in_pieces(input.as_bytes(), 1, 0);
        prop_assert_eq!(&round_trip(&input), &slow);
        prop_assert_eq!(&round_trip_in_pieces(input.as_bytes(), 100, max_series), &slow);
    }

    #[test]
    fn whatever_is_read_from_noise_reads_back(noise in noise()) {
        let (once, _) = round_trip([b"x v=1\nx v", &noise[..]].concat());
        let (twice, refused) = round_trip(&once);
        prop_assert_eq!(refused, Vec::<String>::new());
        prop_assert_eq!(twice.lines().count(), once.lines().count());
    }
}
