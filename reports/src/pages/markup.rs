//! HTML and XML in which users' text stays text.

use crate::terminal_safe;
use std::fmt::{self, Display, Write};

/// HTML or XML. Text gets into it only by being escaped, but for [`Markup::trusted`].
#[derive(Clone, Default)]
pub(super) struct Markup(String);

/// Like `format!`, but escapes each argument that is not [`Markup`] already.
///
/// `concat!` keeps the template from naming a variable itself, which would not be escaped.
macro_rules! markup {
    ($template:literal $(, $argument:expr)* $(,)?) => {
        $crate::pages::markup::Markup::formatted(format_args!(
            concat!($template) $(, $crate::pages::markup::Slot(&$argument))*
        ))
    };
}
pub(super) use markup;

impl Markup {
    /// Takes the text as it is. It must hold nothing of a user's that could be read as markup.
    pub(super) fn trusted(text: &str) -> Self {
        Self(text.to_owned())
    }

    /// For [`markup!`] alone.
    pub(super) fn formatted(arguments: fmt::Arguments) -> Self {
        Self(fmt::format(arguments))
    }

    /// Text whose line breaks are kept.
    pub(super) fn lines(text: &str) -> Self {
        Self(text.split('\n').map(|line| markup!("{}", line).0).collect::<Vec<_>>().join("\n"))
    }

    /// What `show` makes of each item, one after another.
    pub(super) fn each<T>(
        items: impl IntoIterator<Item = T>,
        mut show: impl FnMut(T) -> Self,
    ) -> Self {
        let mut all = Self::default();
        for item in items {
            all += show(item);
        }
        all
    }

    /// This if the condition holds, and otherwise nothing.
    pub(super) fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::default() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn into_string(self) -> String {
        self.0
    }
}

impl std::ops::AddAssign for Markup {
    fn add_assign(&mut self, more: Self) {
        self.0 += &more.0;
    }
}

/// What can stand in a template.
pub(super) trait Piece {
    fn write(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result;
}

impl Piece for Markup {
    fn write(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl<T: Display> Piece for T {
    fn write(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        escape(self, f)
    }
}

/// Also spells out controls, which XML may not hold.
fn escape(text: &dyn Display, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    for character in terminal_safe(&text.to_string()).chars() {
        match character {
            '<' | '>' | '&' | '"' | '\'' => write!(f, "&#{};", u32::from(character))?,
            _ => f.write_char(character)?,
        }
    }
    Ok(())
}

/// An argument of [`markup!`].
pub(super) struct Slot<'a>(pub(super) &'a dyn Piece);

impl Display for Slot<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.write(f)
    }
}
