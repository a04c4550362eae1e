//! Tests the language through its public interface.
#![cfg(test)]

use ccrt_expr::{EmptyScope, EvalError, Expr, ExprEnvironment, ExprInput, ExprScope, ExprValue, MessageSection};
use ccrt_guest::node::Hwthread;

/// Returns a topology of two sockets with two threads each, and a gap in the ids.
fn topology() -> Vec<Hwthread> {
    let hwthread = |(id, socket)| Hwthread { id, core: socket, core_id: 0, die: socket, socket, numa_domain: socket };
    [(0, 0), (1, 1), (4, 0), (5, 1)].map(hwthread).into()
}

/// The message that the tests' expressions read: `cpu_user,type-id=5,unit=%` with this value. `None` means that
/// only the series is known.
struct CpuUserScope(Option<f64>);

impl ExprScope for CpuUserScope {
    fn get(&self, input: &ExprInput) -> Result<ExprValue<'_>, EvalError> {
        let tags = [("type-id", "5"), ("unit", "%")];
        let tag = |key: &str| {
            let (_, value) = ccrt_expr::look_up_label(key, |key| tags.into_iter().find(|(known, _)| *known == key))?;
            Some(value)
        };
        match input {
            ExprInput::Name => Ok(ExprValue::text("cpu_user")),
            ExprInput::Entry(MessageSection::Tags, key) => Ok(tag(key).map_or(ExprValue::Nil, ExprValue::text)),
            ExprInput::Has(MessageSection::Tags, key) => Ok(ExprValue::Bool(tag(key).is_some())),
            ExprInput::All(MessageSection::Tags) => {
                Ok(ExprValue::map(tags.map(|(key, value)| (key, ExprValue::text(value)))))
            }
            _ => self.0.map(ExprValue::Float).ok_or(EvalError::Unknown),
        }
    }

    fn stand_in(&self, _: &ExprInput) -> Expr {
        Expr::Input(ExprInput::Sample { boolean: false })
    }
}

fn compile(source: &str) -> Expr {
    ExprEnvironment::new(topology).compile_condition(source).unwrap_or_else(|error| panic!("{source}: {error:?}"))
}

#[test]
fn conditions_that_hold() {
    for source in [
        "*",
        "1 + 2 * 3 == 7 && 2 ** 3 ** 2 == 512 && -2 ^ 2 == -4 && 7 / 2 == 3.5 && -7 % 4 == -3",
        "0x1F == 31 and 1_000 == 1e3 and .5 == 0.5 and 1.5e-1 < 1",
        "18446744073709551615 > 18446744073709551614",
        "10 < value <= 12.5 && value in [1, 12.5] && value not in 1..20",
        "not (name == 'x') && !false && name != \"x\" && name == `cpu_user` // comment",
        "name startsWith 'cpu' && name not endsWith 'x' && name contains 'u_u' && 'cpu' in name",
        r"name matches '^\w+_%w+$' && name =~ 'user' && name !~ '^user' && match('cpu%_', name)",
        "tag.unit matches '^%$' && tag.unit matches '(%)' && tag.unit matches '%|percent' && match('%%', tag.unit)",
        "name matches '(?i)' + upper(name) && !(tag.rack matches '.*') && !(tag.rack contains '')",
        "type-id == 5 && tag_typeid == '5' && tags['type-id'] % 2 == 1 && type-id-1 == 4",
        "msg.HasTag('type-id') && !metric.HasTag('x') && message.GetTag('un' + 'it') == '%' && len(msg.Tags()) == 2",
        "(tag.rack ?? 'none') == 'none' && tag.rack?.x == nil && (value > 1 ? 'a' : 'b') == 'a'",
        "let limit = 2 * 5; if value > limit { true } else if value > 0 { false } else { false }",
        "any(['mem', 'cpu'], name startsWith #) && all(1..3, {# < value}) && none([], true) && one(1..3, # == 2)",
        "count(keys(tag), # contains '-') == 1 && map(filter(1..4, # > 2), # * 2) == [6, 8] && find(1..9, # > 7) == 8",
        "name[:3] == 'cpu' && name[-4:] == 'user' && split(name, '_')[-1] == 'user' && {a: 1, 'b': 2}.b == 2",
        "(name | trimPrefix('cpu_') | upper()) == 'USER' && indexOf(name, '_') == 3 && replace(name, '_', '') == 'cpuuser'",
        "int(value) == 12 && round(value) == 13 && abs(-3) == 3 && string(2500000.0) == '2.5e+06' && type(value) == 'float'",
        "sum([1, 2], 3) == 6 && avg(1, 2) == 1.5 && median([9, 1, 3, 5]) == 4 && min(3, 2.5) == 2.5 && max([1, 7]) == 7",
        "percentile(1..5, 90) == 4.6 && stddev(2, 4, 4, 4, 5, 5, 7, 9) == 2 && bitand(6, 3) == 2",
        "type-id in getCpuListOfType('socket', '1') && getSockCpuList(0) == [0, 4] && getCpuSocket(type-id) == 1",
        "getCpuCore(2) == -1 && len(getCpuList()) == numHWThreads && numSockets == 2 && smtWidth == 2",
    ] {
        assert_eq!(compile(source).holds(&CpuUserScope(Some(12.5))), Ok(true), "{source}");
        assert_eq!(
            compile(source).specialize(&CpuUserScope(None)).holds(&CpuUserScope(Some(12.5))),
            Ok(true),
            "{source}"
        );
    }
}

#[test]
fn errors_have_a_place_and_a_reason() {
    for (source, offset, message) in [
        ("name == ", 8, "expected a value, but the expression ends"),
        ("name = 'x'", 5, "expected an operator, found `=`; compare with `==`"),
        ("nmae == 'x'", 0, "unknown name nmae; did you mean name?"),
        ("tag.rack-row == 'b'", 9, "unknown name row"),
        ("name == 'x", 8, "this quote isn't closed"),
        ("name == ‘x’", 8, "this is a typographic quote"),
        ("name matches '('", 13, "this isn't a regular expression"),
        ("name == 'a' || 'b'", 15, "expected something that is true or false"),
        ("value + 1", 0, "a condition must be true or false"),
        ("lenn(name) > 1", 0, "unknown function lenn; did you mean len?"),
        ("len(name, 1) > 1", 0, "len takes 1 argument(s), not 2"),
        ("msg.HasTags('a')", 4, "unknown method HasTags"),
        ("1 in getCpuListOfType('sockte', 0)", 5, "expected node, socket"),
        ("value in 1..1e9", 10, "a range is of whole numbers"),
        ("# > 1", 0, "`#` stands for an item only"),
    ] {
        let error = ExprEnvironment::new(topology).compile_condition(source).unwrap_err();
        assert!(error.offset == offset && error.message.starts_with(message), "{source}: {error:?}");
    }
}

#[test]
fn depth_is_limited_but_long_chains_of_or_are_not() {
    for piece in ["(", "!", "-", "[", "value + ", "value ** ", "len(", "true ? ", "let a = ", "if "] {
        let error = ExprEnvironment::new(topology).compile(&format!("{}value", piece.repeat(5000))).unwrap_err();
        assert!(error.message.contains("nested more than 100 deep"), "{piece}: {error:?}");
    }
    assert_eq!(
        compile(&format!("{} value > 1", "name == 'x' || ".repeat(3000))).holds(&CpuUserScope(Some(2.0))),
        Ok(true)
    );
}

#[test]
fn the_series_decides_a_condition_whichever_side_it_is_on() {
    let specialize = |source| compile(source).specialize(&CpuUserScope(None));
    assert_eq!(specialize("value > 1 && name == 'x'"), Expr::Const(ExprValue::Bool(false)));
    assert_eq!(specialize("value > 1 || name == 'cpu_user'"), Expr::Const(ExprValue::Bool(true)));
    assert!(specialize("value * 2 > 1 && name == 'x'").never_holds());
    // The left side may fail, and then the whole is false rather than true.
    assert_eq!(specialize("value > tag.rack || name == 'cpu_user'").holds(&EmptyScope), Err(EvalError::Unknown));
}
