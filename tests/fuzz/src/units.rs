//! Fuzzes units and their prefixes. An input is a unit, and after a blank the prefix to give it.

use ccrt_expr::{PrefixedUnit, UnitPrefix};

/// Checks that a unit's usual spelling means the same, and that a change of prefix can be reversed.
pub(crate) fn units(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let (unit, prefix) = text.split_once(' ').unwrap_or((&text, ""));
    let Some(unit) = PrefixedUnit::parse(unit) else { return false };
    assert_eq!(PrefixedUnit::parse(&unit.to_string()), Some(unit));

    if let Some(prefix) = UnitPrefix::parse(prefix)
        && let Some((changed, scale)) = unit.with_prefix(prefix)
    {
        assert!([scale.multiply, scale.divide].iter().all(|factor| factor.is_finite() && *factor >= 1.0), "{scale:?}");
        assert_eq!(PrefixedUnit::parse(&changed.to_string()), Some(changed));

        let back = changed.conversion_to(unit).map(|back| (back.divide, back.multiply));
        assert_eq!(back, (changed != unit).then_some((scale.multiply, scale.divide)));
    }
    true
}
