//! Closed sets of names, as flags and files spell them.

use crate::Error;
use crashbed_checker::Property;
use crashbed_engine::machine::MachineKind;
use crashbed_engine::schedule::{CrashKinds, Liveness, Strategy};
use crashbed_memory::plan::When;
use crashbed_memory::{FlushPolicy, Instruction};

/// A value that users choose by name.
pub trait Named: Copy + Send + Sync + 'static {
    /// What such a value is called, for messages.
    const WHAT: &'static str;
    /// Every value.
    const VALUES: &'static [Self];
    /// Further names that are accepted.
    const ALIASES: &'static [(&'static str, Self)] = &[];

    /// The value's name.
    fn spelling(self) -> &'static str;

    /// The value with this name. The error suggests the nearest one.
    fn from_spelling(name: &str) -> Result<Self, Error> {
        let spellings = Self::VALUES.iter().map(|&value| (value.spelling(), value));
        let mut spellings = spellings.chain(Self::ALIASES.iter().copied());
        spellings.find(|(spelling, _)| *spelling == name).map(|(_, value)| value).ok_or_else(|| {
            let hint = nearest_hint(name, Self::VALUES.iter().map(|value| value.spelling()));
            Error::new(format!("unknown {} `{name}`{hint}", Self::WHAT))
        })
    }
}

macro_rules! named {
    ($($type:ty: $what:literal, $values:expr $(, $aliases:expr)?;)+) => {$(
        impl Named for $type {
            const WHAT: &'static str = $what;
            const VALUES: &'static [Self] = $values;
            $(const ALIASES: &'static [(&'static str, Self)] = $aliases;)?

            fn spelling(self) -> &'static str {
                self.name()
            }
        }
    )+};
}

named! {
    MachineKind: "machine", Self::KNOWN;
    FlushPolicy: "flush policy", Self::ALL;
    When: "moment", Self::ALL;
    Instruction: "instruction", Self::ALL;
    CrashKinds: "kind of crash", Self::ALL;
    Liveness: "kind of progress", Self::ALL;
    Strategy: "strategy", Self::ALL;
    Property: "property", Self::KNOWN, &[("linearizable", Self::Durable)];
}

/// The end of a message about an unknown name: `; did you mean ...?`, or nothing if there are no
/// valid names.
pub fn nearest_hint<'a>(name: &str, valid: impl IntoIterator<Item = &'a str>) -> String {
    // The distance takes time in the product of the lengths.
    let name: String = name.chars().take(64).collect::<String>().to_lowercase();
    let nearest = valid.into_iter().min_by_key(|valid| strsim::damerau_levenshtein(&name, valid));
    nearest.map_or(String::new(), |nearest| format!("; did you mean `{nearest}`?"))
}
