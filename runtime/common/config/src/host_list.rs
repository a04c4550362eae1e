//! Expands lists of hosts, such as `n[1,2-4],gpu[01-16]-ib`.

use std::collections::BTreeSet;

use crate::ranges::parse_range;

/// The largest number of hosts in a list. More than this is a typing error.
const MAX_HOSTS: usize = 100_000;

/// The longest host name that DNS allows. Together with [`MAX_HOSTS`], this bounds a list's memory.
const MAX_NAME_BYTES: usize = 253;

/// The most digits to which a number is padded, which is the longest label that DNS allows.
const MAX_NUMBER_WIDTH: usize = 63;

/// Returns the hosts of a list, sorted and each once. The names are safe in a URL and as a program's argument.
pub fn expand_host_list(list: &str) -> Result<BTreeSet<String>, String> {
    let mut is_in_brackets = false;
    let is_separator = |character: char| {
        match character {
            '[' => is_in_brackets = true,
            ']' => is_in_brackets = false,
            _ => {}
        }
        !is_in_brackets && (character == ',' || character.is_whitespace())
    };

    let mut hosts = BTreeSet::new();
    // Repeated hosts count too, since they cost as much time.
    let mut count = 0;
    for pattern in list.split(is_separator).filter(|pattern| !pattern.is_empty()) {
        let expanded = expand_pattern(pattern)?;
        count += expanded.len();
        check_count(count)?;
        hosts.extend(expanded);
    }
    if hosts.is_empty() {
        return Err("the list names no host".into());
    }
    Ok(hosts)
}

/// Expands one item of a list, such as `r[1-2]n[1-2]`, into every combination of its brackets.
fn expand_pattern(pattern: &str) -> Result<Vec<String>, String> {
    if pattern.starts_with('-') {
        return Err("a host name can't start with '-'".into());
    }
    let mut hosts = vec![String::new()];
    let mut rest = pattern;
    while !rest.is_empty() {
        let endings = take_segment(&mut rest)?;
        check_count(hosts.len().saturating_mul(endings.len()))?;
        if longest(&hosts) + longest(&endings) > MAX_NAME_BYTES {
            return Err(format!("a host name is longer than {MAX_NAME_BYTES} characters"));
        }
        hosts = hosts.iter().flat_map(|host| endings.iter().map(move |ending| format!("{host}{ending}"))).collect();
    }
    Ok(hosts)
}

/// Removes a bracket or the text before the next one from `rest`, and returns the texts that it stands for.
fn take_segment(rest: &mut &str) -> Result<Vec<String>, String> {
    if let Some(opened) = rest.strip_prefix('[') {
        let (ranges, after) = opened.split_once(']').ok_or("a bracket isn't closed")?;
        *rest = after;
        return expand_ranges(ranges);
    }
    let (text, after) = rest.split_at(rest.find('[').unwrap_or(rest.len()));
    if let Some(invalid) = text.chars().find(|&c| !c.is_ascii_alphanumeric() && !"-_.".contains(c)) {
        return Err(format!("a host name can't hold {invalid:?}"));
    }
    *rest = after;
    Ok(vec![text.to_owned()])
}

/// Returns the numbers of a bracket such as `1,02-04`. A range's first number gives the width of all.
fn expand_ranges(ranges: &str) -> Result<Vec<String>, String> {
    let mut numbers = Vec::new();
    for text in ranges.split(',').map(str::trim) {
        let has_only_digits = text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-');
        let range = match parse_range::<usize>(text) {
            Some(range) if has_only_digits => range,
            _ => return Err(format!("expected a number or a rising range, found \"{text:.40}\"")),
        };
        check_count((range.end() - range.start()).saturating_add(numbers.len() + 1))?;
        let width = text.find('-').unwrap_or(text.len()).min(MAX_NUMBER_WIDTH);
        numbers.extend(range.map(|number| format!("{number:0width$}")));
    }
    Ok(numbers)
}

fn longest(names: &[String]) -> usize {
    names.iter().map(String::len).max().unwrap_or(0)
}

fn check_count(hosts: usize) -> Result<(), String> {
    if hosts > MAX_HOSTS { Err(format!("the list names more than {MAX_HOSTS} hosts")) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::expand_host_list as expand;

    #[test]
    fn lists() {
        for (list, hosts) in [
            ("n[1,2-4]", "n1 n2 n3 n4"),
            ("n[08-10]-ib", "n08-ib n09-ib n10-ib"),
            ("n[9-10]", "n10 n9"),
            (" b, a[1, 2] ,,b c.example.org", "a1 a2 b c.example.org"),
            ("r[1-2]n[1-2]", "r1n1 r1n2 r2n1 r2n2"),
        ] {
            assert_eq!(Vec::from_iter(expand(list).unwrap()).join(" "), hosts);
        }
    }

    #[test]
    fn faults() {
        for (list, fault) in [
            (" , ", "names no host"),
            ("n[1-2", "isn't closed"),
            ("n1]", "can't hold ']'"),
            ("a/b", "can't hold '/'"),
            ("a,-b", "can't start with '-'"),
            (&"n[1]".repeat(127), "longer than 253"),
            ("n[1-60000],n[1-60000]", "more than 100000"),
            ("n[]", "expected a number"),
            ("n[5-1]", "rising range"),
            ("n[1-2-3]", "rising range"),
            ("n[0-18446744073709551615]", "more than 100000"),
            ("n[1-999][1-999]", "more than 100000"),
        ] {
            assert!(expand(list).unwrap_err().contains(fault), "{list}");
        }
    }
}
