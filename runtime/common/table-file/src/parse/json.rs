//! Reads a table from a list of JSON objects, or from an object of objects by key.
//!
//! The dialect is that of the configuration, with comments and trailing commas. A table's grammar doesn't nest, so
//! this reads tokens and builds no tree, which would cost several times the table's time and memory.

use std::borrow::Cow;

use jsonc_parser::tokens::Token;
use jsonc_parser::{Scanner, ScannerOptions};

use super::builder::{TableBuilder, cell_text, missing_key_column, trim};
use crate::error::{TextFault, quoted};
use crate::rows::TableRows;

const DIALECT: ScannerOptions = ScannerOptions {
    allow_single_quoted_strings: false,
    allow_hexadecimal_numbers: false,
    allow_unary_plus_numbers: false,
    allow_bare_decimal_point_numbers: false,
    allow_non_finite_numbers: false,
    allow_extended_string_escapes: false,
};

const EXPECTED_ROW: &str = r#"expected a row, which is an object such as {"rack": "r1"}"#;

pub(super) fn parse(key: &str, text: &str) -> Result<TableRows, TextFault> {
    let mut reader = JsonTableReader { scanner: Scanner::new(text, &DIALECT), table: TableBuilder::default() };
    let key_position = match reader.next_token()? {
        Token::OpenBracket => reader.read_list(key)?,
        Token::OpenBrace => reader.read_rows_by_key(key)?,
        _ => return Err(reader.fault("expected a list of objects, or an object of objects")),
    };
    if reader.next_token_or_end()?.is_some() {
        return Err(reader.fault("here is more text after the table's end; put all rows into one list"));
    }
    reader.table.finish(key_position, text)
}

struct JsonTableReader<'a> {
    scanner: Scanner<'a>,
    table: TableBuilder,
}

impl<'a> JsonTableReader<'a> {
    /// Reads the rows after a `[`, and returns the position of the key column.
    fn read_list(&mut self, key: &str) -> Result<usize, TextFault> {
        let mut first_row = None;
        while let Some(token) = self.next_item(first_row.is_none(), &Token::CloseBracket)? {
            let offset = self.scanner.token_start();
            first_row.get_or_insert(offset);
            let cells = self.read_row(&token)?;
            if cells.iter().any(|cell| !cell.is_empty()) {
                self.table.add_row(&cells, offset)?;
            }
        }
        match (self.table.position_of(key), first_row) {
            (Some(position), _) => Ok(position),
            (None, Some(offset)) if !self.table.columns().is_empty() => {
                Err(missing_key_column(key, self.table.columns(), offset))
            }
            (None, _) => self.table.add_column(key, 0),
        }
    }

    /// Reads the keys and rows after a `{`, and returns the position of the key column.
    fn read_rows_by_key(&mut self, key: &str) -> Result<usize, TextFault> {
        let key_position = self.table.add_column(key, 0)?;
        let mut is_first = true;
        while let Some(token) = self.next_item(is_first, &Token::CloseBrace)? {
            is_first = false;
            let offset = self.scanner.token_start();
            let name = self.read_name(token)?;
            let value = self.next_token()?;
            if name == "$schema" && matches!(value, Token::String(_)) {
                continue;
            }

            let row_key = cell_text(&name).map(str::to_owned).map_err(|reason| TextFault::new(offset, reason))?;
            let mut cells = self.read_row(&value)?;
            if !cells[key_position].is_empty() && cells[key_position] != row_key {
                let reason = format!("the row {} has {} as its {key}", quoted(&row_key), quoted(&cells[key_position]));
                return Err(TextFault::new(offset, reason));
            }
            cells[key_position] = row_key;
            self.table.add_row(&cells, offset)?;
        }
        Ok(key_position)
    }

    /// Reads the object that begins with `opening`. The result has a cell for each column that is known by then.
    fn read_row(&mut self, opening: &Token<'a>) -> Result<Vec<String>, TextFault> {
        if *opening != Token::OpenBrace {
            return Err(self.fault(EXPECTED_ROW));
        }
        let mut cells = vec![String::new(); self.table.columns().len()];
        let mut is_first = true;
        while let Some(token) = self.next_item(is_first, &Token::CloseBrace)? {
            is_first = false;
            let offset = self.scanner.token_start();
            let name = self.read_name(token)?;
            let name = trim(&name);
            let position = match self.table.position_of(name) {
                Some(position) => position,
                None => self.table.add_column(name, offset)?,
            };
            cells.resize(self.table.columns().len(), String::new());

            let value = self.read_value()?;
            if !cells[position].is_empty() && cells[position] != value {
                return Err(TextFault::new(offset, format!("this row has two values for {}", quoted(name))));
            }
            cells[position] = value;
        }
        Ok(cells)
    }

    /// Returns the name that `token` is, and reads the colon after it.
    fn read_name(&mut self, token: Token<'a>) -> Result<Cow<'a, str>, TextFault> {
        let Token::String(name) = token else { return Err(self.fault("expected a name in double quotes")) };
        if self.next_token()? != Token::Colon {
            return Err(self.fault("expected a colon"));
        }
        Ok(name)
    }

    fn read_value(&mut self) -> Result<String, TextFault> {
        let cell = match self.next_token()? {
            Token::String(text) => cell_text(&text).map(str::to_owned),
            Token::Number(text) => cell_text(text).map(str::to_owned),
            Token::Boolean(value) => Ok(value.to_string()),
            Token::Null => Ok(String::new()),
            _ => Err("expected a string, a number, true, false or null".to_owned()),
        };
        cell.map_err(|reason| self.fault(reason))
    }

    /// Returns the first token of the next item of a list or an object, or `None` at its `closing` token.
    fn next_item(&mut self, is_first: bool, closing: &Token<'a>) -> Result<Option<Token<'a>>, TextFault> {
        let mut token = self.next_token()?;
        if !is_first && token != *closing {
            if token != Token::Comma {
                return Err(self.fault(format!("expected a comma or {}", closing.as_str())));
            }
            token = self.next_token()?;
        }
        Ok(if token == *closing { None } else { Some(token) })
    }

    fn next_token(&mut self) -> Result<Token<'a>, TextFault> {
        let end = self.scanner.file_text().len();
        self.next_token_or_end()?.ok_or_else(|| TextFault::new(end, "the file ends before the table does"))
    }

    fn next_token_or_end(&mut self) -> Result<Option<Token<'a>>, TextFault> {
        loop {
            match self.scanner.scan() {
                Ok(Some(Token::CommentLine(_) | Token::CommentBlock(_))) => {}
                Ok(token) => return Ok(token),
                Err(error) => {
                    return Err(TextFault::new(error.range().start, format!("not valid JSON: {}", error.kind())));
                }
            }
        }
    }

    /// Returns a fault at the latest token.
    fn fault(&self, reason: impl Into<String>) -> TextFault {
        TextFault::new(self.scanner.token_start(), reason)
    }
}
