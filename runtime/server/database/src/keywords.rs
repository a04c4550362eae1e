//! A macro for enums whose values are written as the same word in JSON, in URLs and in the database.

/// Defines an enum from `Variant = "word"` pairs, with conversions to and from text, serde and SQL.
///
/// Variants are ordered as they are listed. The calling crate must depend on `serde`, `rusqlite` and `ccrt-config`.
#[macro_export]
macro_rules! keywords {
    (
        $(#[$attribute:meta])*
        $vis:vis $name:ident { $($(#[$variant_attribute:meta])* $variant:ident = $word:literal),+ $(,)? }
    ) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
        $vis enum $name {
            $(
                $(#[$variant_attribute])*
                #[doc = concat!(" This value is written as `", $word, "`.")]
                #[serde(rename = $word)]
                $variant
            ),+
        }

        impl $name {
            /// All variants, in the order of their definition.
            #[allow(dead_code, reason = "not every kind is listed")]
            $vis const ALL: &[Self] = &[$(Self::$variant),+];

            /// Returns the word that stands for this variant.
            $vis fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word),+ }
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(word: &str) -> Result<Self, String> {
                ccrt_config::choose("value", word, &[$(($word, Self::$variant)),+]).copied()
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl rusqlite::ToSql for $name {
            fn to_sql(&self, target: rusqlite::types::Assign) -> rusqlite::Result<()> {
                rusqlite::ToSql::to_sql(self.as_str(), target)
            }
        }

        impl rusqlite::types::FromSql for $name {
            fn column_result(value: rusqlite::types::ValueRef<'_>) -> rusqlite::types::FromSqlResult<Self> {
                value.as_str()?.parse().map_err(|reason: String| rusqlite::types::FromSqlError::Other(reason.into()))
            }
        }
    };
}
