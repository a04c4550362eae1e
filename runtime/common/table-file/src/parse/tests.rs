use ccrt_config::{ConfigNode, ConfigWarnings};

use super::*;
use crate::rows::{MAX_CELL_BYTES, MAX_TABLE_COLUMNS, MAX_TABLE_ROWS};

fn read_with(options: &str, bytes: &[u8]) -> Result<TableRows, String> {
    let options = format!(r#"{{"file": "t", "key": "host", {options}}}"#);
    let node = ConfigNode::parse("a.json", &options, &ConfigWarnings::default()).unwrap();
    let config: TableFileConfig = node.deserialize().map_err(|error| error.to_string())?;
    decode(&config.file.0, bytes).and_then(|text| parse(&config, &text)).map_err(|error| error.to_string())
}

fn read(bytes: impl AsRef<[u8]>) -> Result<TableRows, String> {
    read_with("", bytes.as_ref())
}

fn racks() -> TableRows {
    let rows = [("n1", "Süd 1"), ("n2", "")].map(|(host, rack)| (host.into(), vec![host.into(), rack.into()]));
    TableRows { columns: vec!["host".into(), "rack".into()], rows: rows.into_iter().collect() }
}

#[test]
fn every_way_to_save_a_table_gives_the_same_rows() {
    for text in [
        "host,rack\nn1,Süd 1\nn2,\n",
        "host,rack\nn2\nn1,Süd 1",
        "\u{feff}host;rack\r\nn1;Süd 1\r\nn2;\r\n\u{1a}",
        "host\track\rn1\tSüd 1\rn2\t\r",
        "sep=:\nhost:rack\nn1:Süd 1\nn2:\n",
        "\"Racks\" of hall 2, by host;;\n;;\nhost\n\nhost;rack;;\n;;;\nn1;Süd 1;;\n  \nn2;;;\n;;;\n",
        " \"host\" , \"rack\"\n n1\u{a0}, \"Süd 1\" \n\"n2\",\"\"\n",
        ",host,,rack\n0,n1,,Süd 1\n1,n2,,\n",
        "host|rack\nn1|Süd 1\n# the second hall\n\u{feff}host|rack\nn1|Süd 1\nn2|\n",
        r#"[{"host": "n1", "rack": "Süd 1"}, {}, {"rack": null, "host": "n2"},] // all"#,
        r#"{"$schema": "s.json", "n2": {}, "n1": {"rack": " S\u00fcd 1", "host": "n1"}}"#,
    ] {
        assert_eq!(read(text), Ok(racks()), "{text}");
    }
}

#[test]
fn utf_16_and_windows_1252_are_decoded() {
    let text = "\u{feff}host\track\r\nn1\tSüd 1\r\nn2\t\r\n";
    let little_endian: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big_endian: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for bytes in [&little_endian[..], &little_endian[2..], &big_endian[..], b"host;rack\nn1;S\xfcd 1\nn2;\n"] {
        assert_eq!(read(bytes), Ok(racks()));
    }
    assert!(read(&little_endian[..29]).unwrap_err().starts_with("t:2:3: this isn't valid UTF-16LE"));
    assert!(read(b"host,rack\nn1,S\xc3\xbcd\nn2,S\xfcd\n").unwrap_err().starts_with("t:3:5: this isn't valid UTF-8"));
}

#[test]
fn values_keep_their_text() {
    let table = read("\"rack\r\nname\";host\r\n\"a;\"\"b\"\"\r\nc\";007\r\n19\" wide, 1,5;#2\r\n").unwrap();
    assert_eq!(table.columns, ["rack\nname", "host"]);
    assert_eq!(table.rows.to_sorted()["007"][0], "a;\"b\"\nc");
    assert_eq!(table.rows.to_sorted()["#2"][0], "19\" wide, 1,5");

    let table = read(r#"[{"host": 1.50, "a": 1e3, "b": true, "c": 12345678901234567890123}]"#).unwrap();
    assert_eq!(table.rows.to_sorted()["1.50"], ["1.50", "1e3", "true", "12345678901234567890123"]);
    assert_eq!(read("host\nn1\nn2").unwrap().rows.len(), 2);
    for text in ["host\n", "[]", "{}"] {
        assert_eq!(read(text), Ok(TableRows { columns: vec!["host".into()], ..TableRows::default() }));
    }
}

#[test]
fn each_fault_is_reported_with_its_place() {
    for (text, expected) in [
        (" \n", "t:1:1: the file is empty"),
        (";;\n", "t:1:1: the file has no header"),
        ("Racks\nhots;rack\nn1;r1\n", "t:2:1: unknown key column \"host\" (did you mean \"hots\"?); choose from"),
        ("HOST,rack\n", "t:1:1: unknown key column \"host\" (did you mean \"HOST\"?)"),
        ("host,rack,rack\n", "t:1:11: two columns are called \"rack\""),
        (
            "host,rack\nn0,r0\nn1,r1\n\nn1,r2\n",
            "t:5:1: the key \"n1\" has two rows: \"rack\" is \"r2\" here, but \"r1\" in line 3",
        ),
        ("host,rack\r\n\r\nn1,\"ü\r\n\",r2\r\n", "t:4:3: this row has more cells than the header, which has 2"),
        ("host,,rack\nn1,x,r1\n", "t:2:4: \"x\" is in a column without a name"),
        ("host,rack\n,r1\n", "t:2:1: this row has no value in the key column \"host\""),
        ("host,rack\nn1,\"r1\nn2,r2\n", "t:2:4: this quote is never closed"),
        ("host,rack\nn1,\"r1\nn2,\"r2\"\n", "t:2:4: this quote isn't closed at the end of its cell"),
        ("host,rack\nn1,r1\nn", "t:3:2: the file ends within a row"),
        ("host,rack\nn1,r1\n\0\0\0", "t:3:1: here is a zero byte"),
        ("PK\x03\x04", "t:1:1: this is a workbook"),
        ("[{\"host\": \"n1\"},\n", "t:2:1: the file ends before the table does"),
        ("[{\"host\": \"n1", "t:1:11: not valid JSON"),
        ("[{\"host\": \"n1\"} {}]", "t:1:17: expected a comma or ]"),
        ("[{\"hots\": \"n1\"}]", "t:1:2: unknown key column \"host\" (did you mean \"hots\"?)"),
        ("[{\"host\": [1]}]", "t:1:11: expected a string, a number"),
        ("[{\"host\": 1, \"host\": 2}]", "t:1:14: this row has two values for \"host\""),
        ("{\"n1\": \"r1\"}", "t:1:8: expected a row"),
        ("{\"n1\": {\"host\": \"n2\"}}", "t:1:2: the row \"n1\" has \"n2\" as its host"),
        ("{\"n1\": {\"a\": 1},\n\"n1\": {}}", "t:2:1: the key \"n1\" has two rows"),
        ("[] []", "t:1:4: here is more text"),
    ] {
        let error = read(text).unwrap_err();
        assert!(error.starts_with(expected), "{text:?} gave {error}");
    }
}

#[test]
fn options_choose_the_delimiter_the_comments_and_the_least_size() {
    let text = "# host: rack: \"old\nhost:rack\n #n1:\"r0\nn1:Süd 1\nn2:\n".as_bytes();
    assert_eq!(read_with(r##""delimiter": ":", "comment": "#""##, text), Ok(racks()));
    assert_eq!(read_with(r#""format": "csv""#, b"[hall 2]\nhost\nn1\n").unwrap().rows.len(), 1);
    assert!(read_with(r#""delimiter": ";;""#, b"").unwrap_err().contains("one punctuation mark"));
    assert_eq!(
        read_with(r#""min_rows": 2"#, b"host\nn1\n").unwrap_err(),
        "t:3:1: the table has 1 rows, and min_rows is 2"
    );
}

#[test]
fn limits_are_errors() {
    let rows = |count: usize| (0..count).map(|row| format!("{row}\n")).collect::<String>();
    let columns = |count: usize| (1..count).map(|column| format!(",c{column}")).collect::<String>();
    assert_eq!(read(format!("host\n{}", rows(MAX_TABLE_ROWS))).unwrap().rows.len(), MAX_TABLE_ROWS);
    for (text, expected) in [
        (format!("host\n{}", rows(MAX_TABLE_ROWS + 1)), "200000 rows"),
        (format!("host{}\n", columns(MAX_TABLE_COLUMNS + 1)), "256 columns"),
        (format!("host{}\n{}", columns(MAX_TABLE_COLUMNS), rows(8000)), "2000000 cells"),
        (format!("host\n{}\n", "x".repeat(MAX_CELL_BYTES + 1)), "4096 bytes"),
    ] {
        assert!(read(text).unwrap_err().contains(expected), "{expected}");
    }
}

#[test]
fn no_cut_of_a_file_panics_and_no_cut_of_json_parses() {
    let json = r#"[{"host": "n\u00fc1", "rack": "Süd"}, {"host": -1.5e3, "up": true}]"#;
    let csv = "sep=;\nTitle\n \"host\";rack\n\"n\"\"1\"; \"Süd\n1\"\n";
    for length in 0..json.len() {
        assert!(read(&json.as_bytes()[..length]).is_err());
        let _ = read(&csv.as_bytes()[..length.min(csv.len())]);
    }
}
