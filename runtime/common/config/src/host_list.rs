//! Lists of hosts, such as `n[1,2-4],gpu[01-16]-ib`.

use std::collections::BTreeSet;

/// More than this is a slip of the keyboard.
const MAX_HOSTS: usize = 100_000;

/// As in DNS. With the count, this bounds a list's memory.
const MAX_NAME_BYTES: usize = 253;

/// The hosts of a list, sorted, and each once. Their names are safe in a URL and as an argument.
pub fn expand_host_list(list: &str) -> Result<BTreeSet<String>, String> {
    let mut is_in_brackets = false;
    let is_separator = |c: char| {
        is_in_brackets = c == '[' || is_in_brackets && c != ']';
        !is_in_brackets && (c == ',' || c.is_whitespace())
    };
    let mut hosts = BTreeSet::new();
    let mut named = 0;
    for pattern in list.split(is_separator).filter(|pattern| !pattern.is_empty()) {
        let more = expand_pattern(pattern)?;
        // Repeats count, since they cost as much time.
        named += more.len();
        check_count(named)?;
        hosts.extend(more);
    }
    if hosts.is_empty() { Err("the list names no host".into()) } else { Ok(hosts) }
}

fn expand_pattern(pattern: &str) -> Result<Vec<String>, String> {
    if pattern.starts_with('-') {
        return Err("a host name can't start with '-'".into());
    }
    let mut hosts = vec![String::new()];
    let mut rest = pattern;
    while !rest.is_empty() {
        let endings;
        (endings, rest) = match rest.strip_prefix('[') {
            Some(opened) => {
                let (ranges, after) = opened.split_once(']').ok_or("a bracket isn't closed")?;
                (expand_ranges(ranges)?, after)
            }
            None => {
                let (text, after) = rest.split_at(rest.find('[').unwrap_or(rest.len()));
                if let Some(odd) = text.chars().find(|&c| !c.is_ascii_alphanumeric() && !"-_.".contains(c)) {
                    return Err(format!("a host name can't hold {odd:?}"));
                }
                (vec![text.to_owned()], after)
            }
        };
        check_count(hosts.len().saturating_mul(endings.len()))?;
        let longest = |names: &[String]| names.iter().map(String::len).max().unwrap_or(0);
        if longest(&hosts) + longest(&endings) > MAX_NAME_BYTES {
            return Err(format!("a host name is longer than {MAX_NAME_BYTES} characters"));
        }
        hosts = hosts.iter().flat_map(|host| endings.iter().map(move |ending| format!("{host}{ending}"))).collect();
    }
    Ok(hosts)
}

/// The numbers of `1,02-04`. A range's start gives the width.
fn expand_ranges(ranges: &str) -> Result<Vec<String>, String> {
    let mut numbers = Vec::new();
    for range in ranges.split(',').map(str::trim) {
        let (start, end) = range.split_once('-').unwrap_or((range, range));
        let number = |digits: &str| digits.parse::<usize>().ok().filter(|_| !digits.starts_with('+'));
        let bounds = number(start).zip(number(end)).filter(|(first, last)| first <= last);
        let (first, last) =
            bounds.ok_or_else(|| format!("expected a number or a rising range, found \"{range:.40}\""))?;
        check_count((last - first).saturating_add(numbers.len() + 1))?;
        numbers.extend((first..=last).map(|number| format!("{number:0width$}", width = start.len().min(63))));
    }
    Ok(numbers)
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
