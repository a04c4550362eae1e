//! Prints a table's file as the agent reads it: `cargo run -p ccrt-table-file --example print_table FILE KEY`.

use std::collections::BTreeMap;
use std::process::ExitCode;

use ccrt_table_file::{TableFile, TableFileConfig};

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [file, key] = &arguments[..] else {
        eprintln!("usage: print_table FILE KEY");
        return ExitCode::from(2);
    };
    match TableFile::open(&TableFileConfig::new(file, key)) {
        Ok((_, table)) => {
            for (key, cells) in table.rows.to_sorted() {
                println!("{key}: {:?}", BTreeMap::from_iter(table.columns.iter().zip(cells)));
            }
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
